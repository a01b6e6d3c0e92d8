package gs1_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestSmallFramesShareOneWrite(t *testing.T) {
	writes := 0
	w := gs1.NewWriter(writerFunc(func(p []byte) (int, error) { writes++; return len(p), nil }), nil)
	require.NoError(t, w.Write(make([]gs1.Frame, 100)...))
	require.Equal(t, 1, writes)
}

func TestNothingFollowsAFailedWrite(t *testing.T) {
	writes := 0
	w := gs1.NewWriter(writerFunc(func([]byte) (int, error) { writes++; return 3, nil }), nil)
	require.ErrorIs(t, w.Write(gs1.Frame{Payload: make([]byte, 1<<20)}), io.ErrShortWrite)
	require.ErrorIs(t, w.Write(gs1.Frame{}), io.ErrShortWrite)
	require.Equal(t, 1, writes)
}

func TestAutomaticCRCSkipsEmptyPayloads(t *testing.T) {
	var buf bytes.Buffer
	require.NoError(t, gs1.NewWriter(&buf, &gs1.WriterOptions{CRC: true}).Write(gs1.Frame{}, gs1.Frame{HasCRC: true}))
	require.Equal(t, "@frame{v=1 sid=0 seq=0 kind=doc len=0}\n\n@frame{v=1 sid=0 seq=0 kind=doc len=0 crc=00000000}\n\n", buf.String())
}

func TestKindText(t *testing.T) {
	for n := range 256 {
		text, err := gs1.Kind(n).MarshalText()
		require.NoError(t, err)
		for _, spelling := range []string{string(text), gs1.Kind(n).String()} {
			var k gs1.Kind
			require.NoError(t, k.UnmarshalText([]byte(spelling)))
			require.EqualValues(t, n, k)
		}
	}
	require.Error(t, new(gs1.Kind).UnmarshalText([]byte("256")))
}

func BenchmarkWrite(b *testing.B) {
	w := gs1.NewWriter(io.Discard, nil)
	f := gs1.Frame{SID: 1, Seq: 12345, Payload: make([]byte, 64), HasCRC: true}
	for b.Loop() {
		if err := w.Write(f); err != nil {
			b.Fatal(err)
		}
	}
}
