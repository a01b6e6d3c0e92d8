package framing

import (
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func prefixed(sizes ...int) (stream []byte, bodies [][]byte) {
	for i, n := range sizes {
		body := bytes.Repeat([]byte{byte(i + 1)}, n)
		stream = append(binary.BigEndian.AppendUint32(stream, uint32(n)), body...)
		bodies = append(bodies, body)
	}
	return stream, bodies
}

func TestNextWhateverTheSplit(t *testing.T) {
	stream, bodies := prefixed(0, 1, 508, 509, 5000, 70_000, 3)
	for name, wrap := range map[string]func(io.Reader) io.Reader{
		"whole":         func(r io.Reader) io.Reader { return r },
		"one byte":      iotest.OneByteReader,
		"half":          iotest.HalfReader,
		"EOF with data": iotest.DataErrReader,
	} {
		r := NewReader(wrap(bytes.NewReader(stream)), 512)
		for _, want := range bodies {
			got, err := r.Next(binary.BigEndian, 70_000)
			require.NoError(t, err, name)
			require.Equal(t, want, got, name)
		}
		_, err := r.Next(binary.BigEndian, 70_000)
		require.Equal(t, io.EOF, err, name)
		require.EqualValues(t, len(stream), r.Offset(), name)
	}
}

func TestCutIsNeverACleanEnd(t *testing.T) {
	stream, _ := prefixed(6)
	for n := 1; n < len(stream); n++ {
		_, err := NewReader(bytes.NewReader(stream[:n]), 512).Next(binary.BigEndian, 6)
		require.Equal(t, io.ErrUnexpectedEOF, err, "cut at %d", n)
	}
}

func TestDeclaredLengthAllocatesNothing(t *testing.T) {
	r := NewReader(strings.NewReader("\x10\x00\x00\x00abc"), 512)
	_, err := r.Next(binary.BigEndian, 1<<28)
	require.Equal(t, io.ErrUnexpectedEOF, err)
	require.Less(t, cap(r.buf), 1024)

	_, err = r.Next(binary.BigEndian, 1<<28-1)
	require.Equal(t, &TooLargeError{Len: 1 << 28, Limit: 1<<28 - 1}, err)
}

func TestLargeBufferIsGivenUp(t *testing.T) {
	stream, _ := prefixed(3 << 20)
	r := NewReader(bytes.NewReader(stream), 512)
	_, err := r.Next(binary.BigEndian, 4<<20)
	require.NoError(t, err)
	_, err = r.Next(binary.BigEndian, 4<<20)
	require.Equal(t, io.EOF, err)
	require.Less(t, cap(r.buf), 1024)
}

func TestTimeoutLosesNothing(t *testing.T) {
	stream, bodies := prefixed(10)
	r := NewReader(iotest.TimeoutReader(iotest.OneByteReader(bytes.NewReader(stream))), 512)
	_, err := r.Next(binary.BigEndian, 10)
	require.ErrorIs(t, err, iotest.ErrTimeout)
	got, err := r.Next(binary.BigEndian, 10)
	require.NoError(t, err)
	require.Equal(t, bodies[0], got)
}

func TestSkipThenRead(t *testing.T) {
	r := NewReader(strings.NewReader(strings.Repeat("x", 5000)+strings.Repeat("y", 2000)), 512)
	require.NoError(t, r.Skip(5000))
	require.Less(t, cap(r.buf), 1024)
	rest, err := io.ReadAll(r)
	require.NoError(t, err)
	require.Equal(t, strings.Repeat("y", 2000), string(rest))
	require.EqualValues(t, 7000, r.Offset())
	require.Equal(t, io.EOF, r.Skip(1))
}

type idleReader struct{}

func (idleReader) Read([]byte) (int, error) { return 0, nil }

func TestIdleSourceIsAnError(t *testing.T) {
	_, err := NewReader(idleReader{}, 512).Peek(1)
	require.Equal(t, io.ErrNoProgress, err)
}
