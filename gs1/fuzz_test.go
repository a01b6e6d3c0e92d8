package gs1

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

func FuzzCursor(f *testing.F) {
	f.Add(cursor{1, 2}.String())
	f.Add("not hex")
	f.Fuzz(func(t *testing.T, text string) {
		if c, ok := parseCursor(text); ok {
			require.Equal(t, text, c.String())
		}
	})
}

func FuzzEventAndControl(f *testing.F) {
	for _, seed := range []string{
		`Progress{pct=0.5 msg=a more=[1]}`, `UIEvent@(type "log" level info ts 2025-01-01T00:00:00Z)`, `Error{code=SEQ_GAP sid=1}`,
		`Metric{name=a value=1}`, `Artifact{name=a}`, `Other{a=1}`, `Resume{cursor="00"}`, `ResyncRequest{reason=a sid="18446744073709551615"}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		if c := parseControl(&Frame{SID: ControlSID, Kind: KindUI, Payload: payload}); c.Type == typeResync {
			require.NotNil(t, c.SID)
		}
		if event, err := ParseEvent(payload); err == nil {
			require.NotNil(t, event)
			_, err := glyph.Parse(payload, nil)
			require.NoError(t, err)
		}
	})
}

func FuzzSharedRecord(f *testing.F) {
	f.Add(sharedRecord{plainVersion, recordFrame, cursor{1, 2}, []Frame{{SID: 1, Payload: []byte("{a=1}")}}, nil}.encode())
	f.Add(sharedRecord{fullVersion, recordSnapshot, cursor{1, 2}, []Frame{{Final: true}, {Kind: KindAck, HasCRC: true}}, nil}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, err := decodeRecord(b); err == nil {
			again, err := decodeRecord(r.encode())
			require.NoError(t, err)
			require.Equal(t, r, again)
		}
	})
}

// Beside whole files, it takes any header and frames under right CRCs, which a fuzzer would not find.
func FuzzSegment(f *testing.F) {
	files, _ := filepath.Glob("testdata/log-v*/*.gs1")
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(f, err)
		f.Add(text, "")
	}
	f.Add([]byte("@frame{v=1 sid=1 seq=0 kind=doc len=5}\n{a=1}\n@frame{v=1 sid=1 seq=1 kind=patch len=17}\n@patch\n= a 2\n@end\n"), "FeedLog{first=3 run=1 snapshot=1 version=1}")
	f.Fuzz(func(t *testing.T, text []byte, header string) {
		if header != "" {
			frames, file := NewReader(bytes.NewReader(text), nil), new(bytes.Buffer)
			require.NoError(t, NewWriter(file, nil).Write(Frame{Payload: []byte(header), HasCRC: true}))
			for seq := uint64(1); ; seq++ {
				frame, err := frames.Read()
				if err != nil {
					break
				}
				require.NoError(t, writeRecord(file, 0, seq, frame))
			}
			text = file.Bytes()
		}
		s, _, err := decodeSegment(0, text)
		if err != nil {
			return
		}
		opts := (*Options)(nil).withDefaults()
		feed := newFeed(opts, newReplayLog(opts, []storedSegment{s}))
		view := feed.View("")
		view.Add(1, 2)
		for _, from := range []string{"", CursorLatest, s.at.String()} {
			for _, view := range []*View{nil, view} {
				var b batch
				reader := newLogReader(feed, view)
				reader.wantDoc(1)
				reader.seek(&b, from, true)
				reader.next(&b)
				reader.close()
			}
		}
		require.NoError(t, feed.Close())
	})
}
