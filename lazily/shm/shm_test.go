package shm_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/shm"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type memory []byte

func (m memory) ReadAt(p []byte, at int64) (int, error) { return bytes.NewReader(m).ReadAt(p, at) }
func (memory) Close() error                             { return nil }

func (m memory) WriteAt(p []byte, at int64) (int, error) {
	if int(at)+len(p) > len(m) {
		return 0, syscall.ENOSPC
	}
	return copy(m[at:], p), nil
}

func TestConformanceArena(t *testing.T) {
	vectors.Run(t, "lazily/arena.jsonl", func(t *testing.T, v struct {
		Capacity int64
		Arena    vectors.Hex `json:"arena_hex"`
		Writes   []struct {
			Epoch    uint64
			Payload  vectors.Hex `json:"payload_hex"`
			Ref      *lazily.BlobRef
			Readable bool `json:"readable_at_end"`
		}
	},
	) {
		m := make(memory, v.Capacity)
		arena := must(shm.NewArena(m, v.Capacity))
		for _, w := range v.Writes {
			require.Equal(t, w.Ref, arena.Put(w.Epoch, w.Payload)[0])
		}
		require.Equal(t, []byte(v.Arena), []byte(m))
		for _, w := range v.Writes {
			if got, err := arena.Get(*cmp.Or(w.Ref, new(lazily.BlobRef))); w.Readable {
				require.Equal(t, []byte(w.Payload), must(got, err)[0])
			} else {
				require.ErrorIs(t, err, shm.ErrLost)
			}
		}
	})
}

func TestConformanceUpstreamArena(t *testing.T) {
	vectors.Upstream(t, "lazily/upstream/arena_blob.json", func(t *testing.T, f struct {
		Input struct {
			Capacity int64
			Epoch    uint64
			Payload  []byte
		}
		Expected struct {
			Descriptor json.RawMessage
			Header     []byte `json:"header_bytes"`
			Payload    []byte `json:"payload_region"`
		}
	},
	) {
		m := make(memory, f.Input.Capacity)
		ref := must(shm.NewArena(m, f.Input.Capacity)).Put(f.Input.Epoch, f.Input.Payload)[0]
		var want bytes.Buffer
		require.NoError(t, json.Compact(&want, f.Expected.Descriptor))
		require.Equal(t, want.String(), string(must(json.Marshal(ref))))
		require.Equal(t, append(f.Expected.Header, f.Expected.Payload...), []byte(m[:40+ref.Len]))
	})
}

func TestNoBlobOverwritesAnotherOfItsMessage(t *testing.T) {
	random, inline := rand.New(rand.NewPCG(1, 2)), 0
	arena := must(shm.NewArena(make(memory, 400), 400))
	for epoch := range uint64(3000) {
		var payloads, stored [][]byte
		for i := range 1 + random.IntN(5) {
			payloads = append(payloads, bytes.Repeat([]byte{byte(i)}, 20*random.IntN(10)))
		}
		var refs []lazily.BlobRef
		for i, ref := range arena.Put(epoch, payloads...) {
			if ref != nil {
				refs, stored = append(refs, *ref), append(stored, payloads[i])
			} else {
				require.NotZero(t, i, "the first always fits")
				inline++
			}
		}
		require.Equal(t, stored, must(arena.Get(refs...)))
	}
	require.Positive(t, inline)
}

func TestDamagedOrFullArena(t *testing.T) {
	m := make(memory, 100)
	arena := must(shm.NewArena(m, 1000))
	refs := arena.Put(1, []byte("fits"), make([]byte, 100))
	require.Nil(t, refs[1], "the memory is full")
	for i := range 44 {
		m[i]++
		_, err := arena.Get(*refs[0])
		require.ErrorIs(t, err, shm.ErrLost)
		_, err = must(shm.NewArena(m[:i], 1000)).Get(*refs[0])
		require.ErrorIs(t, err, shm.ErrLost)
		m[i]--
	}
	_, err := arena.Get(slices.Repeat([]lazily.BlobRef{*refs[0]}, 251)...)
	require.ErrorContains(t, err, "does not fit", "a message cannot stand for more than the arena")
	_, err = shm.NewArena(m, 40)
	require.Error(t, err)
}

func FuzzGet(f *testing.F) {
	m := make(memory, 100)
	ref := must(shm.NewArena(m, 100)).Put(1, []byte("blob"))[0]
	f.Add([]byte(m), ref.Offset, ref.Len, ref.Checksum)
	f.Add([]byte(m), uint64(1<<64-20), uint64(1<<64-1), ref.Checksum)
	f.Fuzz(func(t *testing.T, b []byte, offset, length, checksum uint64) {
		got, err := must(shm.NewArena(memory(b), 100)).Get(lazily.BlobRef{Offset: offset, Len: length, Generation: 1, Epoch: 1, Checksum: checksum})
		if err == nil {
			require.Equal(t, b[offset+40:][:length], got[0])
		}
	})
}
