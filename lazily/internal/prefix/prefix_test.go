package prefix

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/framing"
)

// A stream goes through a Writer in pieces, and as messages through a Reader. Its whole frames come out.
func FuzzThereAndBack(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00ab\x00\x00\x00\x00\x01\x00\x00\x00c\x09\x00\x00\x00cut"), byte(2))
	f.Fuzz(func(t *testing.T, stream []byte, piece byte) {
		type part struct {
			bytes []byte
			last  bool
		}
		var parts []part
		w := Writer{Part: func(p []byte, _, last bool) error {
			parts = append(parts, part{p, last})
			return nil
		}}
		for p := range slices.Chunk(stream, 1+int(piece)) {
			_, err := w.Write(p)
			require.NoError(t, err)
		}
		got, err := io.ReadAll(&Reader{Limit: len(stream), Part: func(p []byte) (int, bool, error) {
			if len(parts) == 0 {
				return 0, false, io.EOF
			}
			next := parts[0]
			parts = parts[1:]
			return copy(p, next.bytes), next.last, nil
		}})
		require.NoError(t, err)

		want := []byte{}
		for in := framing.NewReader(bytes.NewReader(stream), 512); ; {
			frame, err := in.Next(binary.LittleEndian, framing.MaxLen)
			if err != nil {
				break
			}
			if len(frame) > 0 {
				want = append(binary.LittleEndian.AppendUint32(want, uint32(len(frame))), frame...)
			}
		}
		require.Equal(t, want, got)
	})
}
