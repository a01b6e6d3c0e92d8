package spool

import (
	"math/rand/v2"
	"os"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func TestBuffersSharingAStore(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 3))
		source := rand.NewChaCha8([32]byte{byte(seed)})
		dir, memory := t.TempDir(), rng.Int64N(300_000)
		store := NewStore(dir, memory, 1<<30)

		buffers, want := make([]*Buffer, 4), make([][]byte, 4)
		for i := range buffers {
			buffers[i] = store.NewBuffer()
		}
		for range 60 {
			i := rng.IntN(len(buffers))
			switch rng.IntN(12) {
			case 0:
				buffers[i].Close()
				buffers[i], want[i] = store.NewBuffer(), nil
			case 1:
				buffers[i].Reset()
				want[i] = nil
			}
			p := make([]byte, rng.IntN(100_000)>>rng.IntN(10))
			_, _ = source.Read(p)
			_, err := buffers[i].Write(p)
			require.NoError(t, err)
			want[i] = append(want[i], p...)

			from := rng.IntN(len(want[i]) + 1)
			got := make([]byte, rng.IntN(len(want[i])-from+1))
			_, err = buffers[i].ReadAt(got, int64(from))
			require.NoError(t, err)
			require.Equal(t, string(want[i][from:from+len(got)]), string(got), "seed %d", seed)
		}
		for _, b := range buffers {
			b.Close()
			b.Close()
		}
		require.True(t, store.Idle())
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Empty(t, left)
	}
}

func TestReader(t *testing.T) {
	b := NewStore(t.TempDir(), 512, 1<<20).NewBuffer()
	content := make([]byte, 600)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	for _, p := range [][]byte{content[:500], content[500:]} {
		_, err := b.Write(p)
		require.NoError(t, err)
	}
	require.NoError(t, iotest.TestReader(b.Reader(), content))

	r := b.Reader()
	b.Close()
	_, err := r.Read(content)
	require.ErrorIs(t, err, os.ErrClosed)
}

func TestFullStoreRecovers(t *testing.T) {
	store := NewStore(t.TempDir(), 0, 2*blockSize)
	first, second := store.NewBuffer(), store.NewBuffer()
	_, err := first.Write(make([]byte, 2*blockSize+1))
	require.ErrorIs(t, err, ErrFull)
	first.Close()
	_, err = second.Write(make([]byte, 2*blockSize))
	require.NoError(t, err)
	second.Close()
}
