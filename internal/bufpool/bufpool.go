// Package bufpool recycles byte buffers in power-of-two sizes.
package bufpool

import (
	"math/bits"
	"sync"
)

const (
	minShift = 9  // 512 B
	maxShift = 27 // 128 MiB; larger buffers are left to the garbage collector
)

// pools[i] holds buffers with room for at least 1<<(minShift+i) bytes.
var pools [maxShift - minShift + 1]sync.Pool

// A Buffer holds pooled bytes. Pooling the holder with them is what keeps
// Release from allocating.
type Buffer struct {
	B []byte
}

// Get returns an empty buffer with room for at least n bytes.
// The room holds whatever its last user left there.
func Get(n int) *Buffer {
	// The size is rounded up to a power of two.
	size := max(n, 1<<minShift)
	shift := bits.Len(uint(size - 1))
	if shift > maxShift {
		return &Buffer{B: make([]byte, 0, n)}
	}
	if b, ok := pools[shift-minShift].Get().(*Buffer); ok {
		return b
	}
	return &Buffer{B: make([]byte, 0, 1<<shift)}
}

// Release gives the buffer back. B may have been replaced by append in the
// meantime. Neither b nor its bytes may be used afterwards.
func (b *Buffer) Release() {
	// The size is rounded down, so that the buffer has all the room that its pool promises.
	shift := bits.Len(uint(cap(b.B))) - 1
	if shift < minShift || shift > maxShift {
		return
	}
	b.B = b.B[:0]
	pools[shift-minShift].Put(b)
}
