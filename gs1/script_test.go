package gs1

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

// A script in testdata is what a receiver is given, with what it does indented below each line.
//
//	< SID SEQ KIND [base(STATE)|fingerprint(STATE)] [final] PAYLOAD
//	< control PAYLOAD
//	corrupt SID SEQ, forget SID, follow, reconnect, end
//
// A patch is its lines, joined by semicolons. In results, > marks a frame for the
// peer, and HASH(STATE) and SHORT(STATE) stand for a state's hash and its start.
func TestScripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			text, err := os.ReadFile(file)
			require.NoError(t, err)
			want := hashMacro.ReplaceAllStringFunc(string(text), func(macro string) string {
				m := hashMacro.FindStringSubmatch(macro)
				sum := hashOf(t, m[2], glyph.Value.Hash)
				return fmt.Sprintf("%x", sum[:map[string]int{"HASH": 32, "SHORT": 8}[m[1]]])
			})
			s := script{t: t, in: newInbox((*Options)(nil).withDefaults())}
			for line := range strings.Lines(want) {
				if !strings.HasPrefix(line, "  ") {
					s.transcript.WriteString(line)
					s.run(strings.TrimSpace(line))
				}
			}
			require.Equal(t, want, s.transcript.String())
		})
	}
}

var (
	hashMacro = regexp.MustCompile(`(HASH|SHORT)\((.*?)\)`)
	frameLine = regexp.MustCompile(`^< (\d+) (\d+) (\w+) ?(?:(base|fingerprint)\((.*?)\) )?(final )?(.*)$`)
)

func hashOf(t *testing.T, state string, hash func(glyph.Value) ([32]byte, error)) [32]byte {
	v, err := glyph.Parse([]byte(state), nil)
	require.NoError(t, err)
	sum, err := hash(v)
	require.NoError(t, err)
	return sum
}

type script struct {
	t          *testing.T
	in         *inbox
	transcript strings.Builder
}

func (s *script) say(format string, args ...any) {
	fmt.Fprintf(&s.transcript, "  "+format+"\n", args...)
}

func (s *script) number(text string) uint64 {
	n, err := strconv.ParseUint(text, 10, 64)
	require.NoError(s.t, err)
	return n
}

func (s *script) frame(line string) Frame {
	if payload, ok := strings.CutPrefix(line, "< control "); ok {
		return Frame{SID: ControlSID, Kind: KindUI, Payload: []byte(payload)}
	}
	m := frameLine.FindStringSubmatch(line)
	require.NotNil(s.t, m, line)
	f := Frame{SID: s.number(m[1]), Seq: s.number(m[2]), HasBase: m[4] != "", Final: m[6] != "", Payload: []byte(m[7])}
	require.NoError(s.t, f.Kind.UnmarshalText([]byte(m[3])))
	if f.HasBase {
		f.Base = hashOf(s.t, m[5], map[string]func(glyph.Value) ([32]byte, error){"base": glyph.Value.Hash, "fingerprint": glyph.Value.Fingerprint}[m[4]])
	}
	if f.Kind == KindPatch {
		f.Payload = []byte("@patch\n" + strings.ReplaceAll(m[7], ";", "\n") + "\n@end")
	}
	return f
}

func (s *script) run(line string) {
	ask := func(c control) { s.say("> %s", c.frame().Payload) }
	switch words := strings.Split(line, " "); words[0] {
	case "", "#":
	case "<":
		f := s.frame(line)
		s.in.put(&f, parseControl(&f), "", ask)
	case "corrupt":
		s.in.putCorrupt(&FrameError{Code: ErrCRC, SID: s.number(words[1]), Seq: s.number(words[2]), Reason: "corrupt"}, ask)
	case "forget":
		s.in.forget(s.number(words[1]))
	case "follow":
		s.in.bookmark = newBookmark(s.in.tracker.opts)
	case "reconnect":
		from := s.in.reconnect()
		s.say("from %q, resync %v", from.Cursor, from.Resync)
	case "end":
		s.say("%v", s.in.tracker.outcome(io.EOF))
	default:
		s.t.Fatalf("unknown line %q", line)
	}
	for s.in.queue.Len() > 0 {
		s.show(s.in.recv(context.Background()))
	}
}

func (s *script) show(u Update, err error) {
	if err != nil {
		var fault *StreamError
		require.ErrorAs(s.t, err, &fault)
		require.ErrorIs(s.t, err, fault.Code)
		s.say("%s %v", string(fault.Code), err)
		return
	}
	text := fmt.Sprint(u.SID, " ", u.Seq, " ", u.Kind)
	if u.Final {
		text += " final"
	}
	if u.Changed {
		text += " => " + u.State.String()
	} else if u.State.Kind() != glyph.KindNull {
		text += ", still " + u.State.String()
	}
	s.say("%s", text)
}

// FuzzReceiver gives one stream to a follower's inbox and to a feed, which must keep their books straight.
func FuzzReceiver(f *testing.F) {
	files, _ := filepath.Glob("testdata/*.txt")
	for _, file := range files {
		text, _ := os.ReadFile(file)
		f.Add(string(text))
	}
	f.Fuzz(func(t *testing.T, text string) {
		opts := &Options{MaxSIDs: 3, MaxStateBytes: 40, LogBytes: 1000, EndedBytes: 500}
		in, feed := newInbox(opts.withDefaults()), NewFeed(opts)
		in.bookmark = newBookmark(in.tracker.opts)
		for line := range strings.SplitSeq(text, "\n") {
			var frame Frame
			if m := frameLine.FindStringSubmatch(line); m != nil && frame.Kind.UnmarshalText([]byte(m[3])) == nil {
				frame.SID, _ = strconv.ParseUint(m[1], 10, 64)
				frame.Seq, _ = strconv.ParseUint(m[2], 10, 64)
				if frame.HasBase, frame.Final, frame.Payload = m[4] != "", m[6] != "", []byte(m[7]); frame.Kind == KindPatch {
					frame.Payload = []byte("@patch\n" + m[7] + "\n@end")
				}
			} else {
				frame = Frame{SID: ControlSID, Kind: KindUI, Payload: []byte(strings.TrimPrefix(line, "< control "))}
			}
			in.put(&frame, parseControl(&frame), "", func(control) {})
			_, _ = ParseEvent(frame.Payload)
			_ = feed.Relay(t.Context(), frame)
			_ = newLogReader(feed, nil).resyncLocked(frame.SID)
		}
		total := 0
		for _, e := range in.tracker.open {
			total += e.side.size
		}
		require.Equal(t, total, in.tracker.stateBytes)
		require.LessOrEqual(t, total, opts.MaxStateBytes)
		require.LessOrEqual(t, len(in.tracker.open), opts.MaxSIDs)

		reopened := newFeedSender(feed.opts)
		reopened.restore(feed.log.newest())
		require.Equal(t, feed.sids.snapshot(), reopened.snapshot())
	})
}
