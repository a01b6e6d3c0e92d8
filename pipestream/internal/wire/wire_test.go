package wire

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/vectors"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// The decoded fields of these vectors are compared in package dissect, which
// prints them in the vectors' own form. Here they are encoded again.

var everything = Limits{Layer: 2, Depth: MaxDepth, Extension: true}

func requireCode(t *testing.T, want Code, err error) {
	t.Helper()
	var fault *Error
	require.ErrorAs(t, err, &fault)
	require.Equal(t, want.String(), fault.Code.String(), fault.Reason)
}

func reencode(stream []byte, limits Limits) ([]byte, error) {
	var out []byte
	for r := NewControlReader(iotest.OneByteReader(bytes.NewReader(stream)), limits); ; {
		f, err := r.Next()
		if err == io.EOF {
			return out, nil
		}
		if err != nil {
			return out, err
		}
		out = f.Append(out)
	}
}

type controlVector struct {
	Hex       vectors.Hex
	Layers    int
	Depth     int `json:"max_depth"`
	Canonical bool
	Error     *Code
}

func TestConformanceControl(t *testing.T) {
	vectors.Run(t, "pipestream/control.jsonl", func(t *testing.T, v controlVector) {
		out, err := reencode(v.Hex, Limits{Layer: v.Layers, Depth: v.Depth})
		if v.Error != nil {
			requireCode(t, *v.Error, err)
			return
		}
		require.NoError(t, err)
		if v.Canonical {
			require.Equal(t, string(v.Hex), string(out))
		}
	})
}

type entityVector struct {
	Streams   []vectors.Hex
	Layers    int
	Payload   vectors.Hex
	Canonical bool
	Error     *Code
}

// receive reads the streams of one entity, and encodes each again.
func receive(streams []vectors.Hex, limits Limits) (payload []byte, again []vectors.Hex, err error) {
	var h Header
	var chunks Chunks
	bodies := map[uint32][]byte{}
	for _, stream := range streams {
		in := framing.NewReader(bytes.NewReader(stream), 512)
		if h, err = ReadHeader(in, 1<<20, limits); err != nil {
			return nil, nil, err
		}
		index := h.GetChunkInfo().GetChunkIndex()
		bodies[index], _ = io.ReadAll(in)
		again = append(again, append(appendSized(nil, h.Whole()), bodies[index]...))
		if h.ChunkInfo != nil {
			if fault := chunks.Begin(h); fault != nil {
				return nil, nil, fault
			}
			if _, fault := chunks.End(index, int64(len(bodies[index]))); fault != nil {
				return nil, nil, fault
			}
		}
	}
	var whole []byte
	for index := range uint32(len(bodies)) {
		whole = append(whole, bodies[index]...)
	}
	payload, err = io.ReadAll(new(NewPayload(bytes.NewReader(whole), h, 0)))
	return payload, again, err
}

func TestConformanceEntity(t *testing.T) {
	vectors.Run(t, "pipestream/entity.jsonl", func(t *testing.T, v entityVector) {
		payload, again, err := receive(v.Streams, Limits{Layer: v.Layers, Depth: MaxDepth})
		if v.Error != nil {
			requireCode(t, *v.Error, err)
			return
		}
		require.NoError(t, err)
		require.Equal(t, string(v.Payload), string(payload))
		if v.Canonical {
			require.Equal(t, v.Streams, again)
		}
	})
}

func TestConformanceNegotiate(t *testing.T) {
	vectors.Run(t, "pipestream/negotiate.jsonl", func(t *testing.T, v struct {
		Local, Peer vectors.Hex
		Error       *Code
		Want        struct {
			Layers   int
			Depth    int    `json:"max_depth"`
			Entities uint32 `json:"max_entities"`
			Window   uint32 `json:"max_window"`
		}
	}) {
		got, fault := Negotiate(parse(t, v.Local).(Capabilities), parse(t, v.Peer).(Capabilities))
		if v.Error != nil {
			require.NotNil(t, fault)
			requireCode(t, *v.Error, fault)
			return
		}
		require.Nil(t, fault)
		require.Equal(t, Limits{Layer: v.Want.Layers, Depth: v.Want.Depth, Entities: v.Want.Entities, Window: v.Want.Window}, got)
	})
}

func parse(t *testing.T, b []byte) Frame {
	f, err := NewControlReader(bytes.NewReader(b), everything).Next()
	require.NoError(t, err)
	return f
}

func TestOfferIsExtraFieldsOfCapabilities(t *testing.T) {
	offer := Limits{Layer: 1, Depth: 7, Entities: 2, Window: 3, Extension: true}
	b := offer.Capabilities("s").Append(nil)
	require.Equal(t, "\x80\x00\x00\x00\x13\x08\x01\x10\x01\x18\x00\x20\x07\x28\x02\x30\x03\xc0\x3e\x01\xca\x3e\x01s", string(b))
	got, fault := Negotiate(offer.Capabilities(""), parse(t, b).(Capabilities))
	require.Nil(t, fault)
	require.Equal(t, offer, got)
}

func TestPrivateFrames(t *testing.T) {
	for want, f := range map[string]Frame{
		"\xc0\x00\x00\x00\x09\x08\x01\x10\x02\x18\x40\x22\x01x": Detail{Ref: Ref{1, 2}, Code: HandlerFailed, Reason: "x"},
		"\xc1\x00\x00\x00\x05\x08\x01\x22\x01t":                 Resume{&ext.Resume{RequestId: new(uint64(1)), Token: []byte("t")}},
		"\xc2\x00\x00\x00\x02\x10\x07":                          ClaimQuery{&ext.ClaimQuery{ClaimId: new(uint64(7))}},
		"\xc3\x00\x00\x00\x04\x1a\x02\x08\x07":                  Reply{&ext.Reply{Claim: &pb.ClaimCheck{ClaimId: new(uint64(7))}}},
		"\xc4\x00\x00\x00\x00":                                  Drain{},
	} {
		require.Equal(t, want, string(f.Append(nil)))
		back := parse(t, []byte(want))
		require.IsType(t, f, back)
		require.Equal(t, want, string(back.Append(nil)))

		skipped, err := NewControlReader(strings.NewReader(want), Limits{}).Next()
		require.NoError(t, err)
		require.Equal(t, Skipped{want[0], len(want) - 5}, skipped, "without the extension")
	}
}

func TestAnyReasonCanBeSent(t *testing.T) {
	d := parse(t, Detail{Reason: "\xff" + strings.Repeat("é", 1000)}.Append(nil)).(Detail)
	require.True(t, utf8.ValidString(d.Reason))
	require.InDelta(t, MaxReason-1, len(d.Reason), 1)
}

func TestBadHeaderStillNamesItsEntity(t *testing.T) {
	for stream, want := range map[string]Ref{
		"\x00\x00\x00\x07\x08\x05\x18\x03\x2a\x01\xff": {3, 5}, // not UTF-8
		"\x00\xff\x00\x00\x08\x05\x18\x03":             {3, 5}, // too large
		"\x00\xff\x00\x00\x08\x05\x30\x00":             {0, 5},
		"\x00\xff\x00\x00\x08\x05":                     {}, // its scope may be yet to come
	} {
		h, err := ReadHeader(framing.NewReader(strings.NewReader(stream), 512), 100, everything)
		require.Error(t, err)
		require.True(t, h.Partial)
		got, named := h.Ref()
		require.Equal(t, want, got)
		require.Equal(t, want != Ref{}, named)
	}
}

func TestReadFullCannotMissABadChecksum(t *testing.T) {
	sum := sha256.Sum256([]byte("good"))
	h := Header{EntityHeader: &pb.EntityHeader{PayloadLength: new(uint64(4)), Checksum: sum[:]}}
	_, err := io.ReadFull(new(NewPayload(strings.NewReader("evil"), h, 0)), make([]byte, 4))
	requireCode(t, Integrity, err)
	_, err = io.ReadFull(new(NewPayload(strings.NewReader("good!"), h, 0)), make([]byte, 4))
	requireCode(t, EntityInvalid, err)

	h.PayloadLength = nil
	requireCode(t, EntityTooLarge, new(NewPayload(strings.NewReader("good"), h, 3)).Verify())
	require.NoError(t, new(NewPayload(strings.NewReader("good"), h, 4)).Verify())
}

func TestALimitCarriesItsOption(t *testing.T) {
	tests := []struct {
		fault  *Error
		option option.Name
		reason string
	}{
		{CheckSize(4, 3), "Options.MaxEntityBytes", "the payload is above the limit of 3 bytes (Options.MaxEntityBytes)"},
		{Limits{Depth: 1}.CheckDepth(2), "Options.MaxDepth", "depth 2 is above the negotiated limit of 1 (Options.MaxDepth)"},
	}
	for _, test := range tests {
		name, ok := option.Of(test.fault)
		require.True(t, ok)
		require.Equal(t, test.option, name)
		require.Equal(t, test.reason, test.fault.Reason)
	}
}

func FuzzControl(f *testing.F) {
	for _, v := range vectors.Load[controlVector](f, "pipestream/control.jsonl") {
		f.Add([]byte(v.Hex))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		out, err := reencode(stream, everything)
		_, typed := errors.AsType[*Error](err)
		require.True(t, err == nil || typed)
		again, err := reencode(out, everything)
		require.NoError(t, err)
		require.True(t, slices.Equal(out, again))
	})
}

func FuzzEntity(f *testing.F) {
	for _, v := range vectors.Load[entityVector](f, "pipestream/entity.jsonl") {
		f.Add([]byte(v.Streams[0]))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		payload, again, err := receive([]vectors.Hex{stream}, everything)
		if err != nil {
			require.ErrorAs(t, err, new(*Error))
			return
		}
		same, _, err := receive(again, everything)
		require.NoError(t, err)
		require.Equal(t, payload, same)
	})
}
