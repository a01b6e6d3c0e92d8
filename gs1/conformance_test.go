package gs1_test

import (
	"bytes"
	"fmt"
	"io"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/vectors"
)

type vector struct {
	Wire      string
	WireHex   vectors.Hex `json:"wire_hex"`
	Format    string
	Canonical bool
	Frames    []struct {
		SID     uint64 `json:",string"`
		Seq     uint64 `json:",string"`
		Kind    uint8
		Payload vectors.Hex `json:"payload_hex"`
		CRC     string
		Base    vectors.Hex
		Final   bool
	}
}

func (v vector) wire() []byte { return append([]byte(v.Wire), v.WireHex...) }

// splits are the ways a stream may arrive. None may change the result.
var splits = map[string]func(io.Reader) io.Reader{
	"whole":         func(r io.Reader) io.Reader { return r },
	"one byte":      iotest.OneByteReader,
	"EOF with data": iotest.DataErrReader,
}

// readAll reads up to the end or the first error.
func readAll(r io.Reader, format gs1.Format) (frames []gs1.Frame, err error) {
	for f, err := range gs1.NewReader(r, &gs1.ReaderOptions{Format: format}).All() {
		if err != nil {
			return frames, err
		}
		frames = append(frames, f.Clone())
	}
	return frames, nil
}

func encode(t require.TestingT, format gs1.Format, frames ...gs1.Frame) []byte {
	buf := bytes.NewBuffer([]byte{})
	require.NoError(t, gs1.NewWriter(buf, &gs1.WriterOptions{Format: format}).Write(frames...))
	return buf.Bytes()
}

func TestConformanceText(t *testing.T)   { testFrames(t, "gs1/frames.jsonl", gs1.Text) }
func TestConformanceBinary(t *testing.T) { testFrames(t, "gs1/binary.jsonl", gs1.Binary) }

func testFrames(t *testing.T, file string, format gs1.Format) {
	vectors.Run(t, file, func(t *testing.T, v vector) {
		var want []gs1.Frame
		for _, vf := range v.Frames {
			f := gs1.Frame{
				SID: vf.SID, Seq: vf.Seq, Kind: gs1.Kind(vf.Kind), Payload: vf.Payload,
				HasCRC: vf.CRC != "", HasBase: vf.Base != nil, Final: vf.Final,
			}
			copy(f.Base[:], vf.Base)
			if f.HasCRC {
				require.Equal(t, vf.CRC, fmt.Sprintf("%08x", f.CRC()))
			}
			want = append(want, f)
		}
		for name, split := range splits {
			for _, readAs := range []gs1.Format{format, gs1.Detect} {
				got, err := readAll(split(bytes.NewReader(v.wire())), readAs)
				require.NoError(t, err, name)
				require.Equal(t, want, got, name)
			}
		}
		if v.Canonical {
			require.Equal(t, v.wire(), encode(t, format, want...))
		}
	})
}

func TestConformanceRejects(t *testing.T) {
	vectors.Run(t, "gs1/rejects.jsonl", func(t *testing.T, v vector) {
		format := gs1.Text
		if v.Format == "binary" {
			format = gs1.Binary
		}
		wantFrames, err := readAll(bytes.NewReader(v.wire()), format)
		var want, got *gs1.FrameError
		require.ErrorAs(t, err, &want)
		for name, split := range splits {
			frames, err := readAll(split(bytes.NewReader(v.wire())), format)
			require.ErrorAs(t, err, &got, name)
			require.Equal(t, want.Code, got.Code, name)
			require.Equal(t, want.Offset, got.Offset, name)
			require.Equal(t, wantFrames, frames, name)
		}
	})
}
