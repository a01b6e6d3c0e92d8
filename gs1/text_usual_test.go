package gs1

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

// usualAgrees holds the fast path to parseText, and reports whether it took b.
func usualAgrees(t *testing.T, b []byte) bool {
	var fast, plain header
	size := fast.parseUsualText(b)
	if size > 0 {
		require.Equal(t, bytes.IndexByte(b, '\n')+1, size, "%q", b)
		require.Nil(t, checkTextMagic(b))
		require.Nil(t, plain.parseText(b[:size-1]), "%q", b)
		require.Equal(t, plain, fast, "%q", b)
	}
	return size > 0
}

func TestTheFastPathTakesWhatWeWriteAndNothingWrong(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		f := Frame{
			SID: random.Uint64N(1e19) >> random.IntN(64), Seq: random.Uint64N(1e19) >> random.IntN(64), Kind: Kind(random.IntN(len(kindNames))),
			Payload: make([]byte, random.IntN(2000)), Base: [32]byte{byte(random.Uint32())},
			HasCRC: random.IntN(4) > 0, HasBase: random.IntN(2) > 0, Final: random.IntN(2) > 0,
		}
		line := appendTextHeader(nil, &f)
		require.True(t, usualAgrees(t, line), "%q", line)
		for i := range line {
			require.False(t, usualAgrees(t, line[:i]))
			changed := bytes.Clone(line)
			changed[i] = byte(random.Uint32())
			usualAgrees(t, changed)
		}
	}
}

func TestEveryByteInEveryPlaceOfACRC(t *testing.T) {
	for place := range 8 {
		for c := range 256 {
			digits := []byte("09af09af")
			digits[place] = byte(c)
			taken := usualAgrees(t, []byte("@frame{v=1 sid=1 seq=2 kind=doc len=3 crc="+string(digits)+"}\n"))
			require.Equal(t, '0' <= c && c <= '9' || 'a' <= c && c <= 'f', taken, "%q", digits)
		}
	}
}

func FuzzUsualHeader(f *testing.F) {
	f.Add([]byte("@frame{v=1 sid=18446744073709551616 seq=007 kind=pong len=4294967296}\n"))
	f.Add(appendTextHeader(nil, &Frame{HasCRC: true, HasBase: true, Final: true}))
	f.Fuzz(func(t *testing.T, b []byte) { usualAgrees(t, b) })
}

func TestFramesAllocateNothing(t *testing.T) {
	var stream bytes.Buffer
	w, r := NewWriter(&stream, &WriterOptions{CRC: true}), NewReader(&stream, nil)
	payload := make([]byte, 64)
	require.Zero(t, testing.AllocsPerRun(100, func() {
		if err := w.Write(Frame{Payload: payload}); err != nil {
			t.Fatal(err)
		}
		if _, err := r.Read(); err != nil {
			t.Fatal(err)
		}
	}))
}
