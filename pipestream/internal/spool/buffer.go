package spool

import (
	"io"
	"math/bits"
	"os"
	"sync"

	"github.com/triwire/triwire/internal/bufpool"
)

// Segments in memory double in size, so that nothing is copied as a buffer
// grows and a small payload takes little.
const (
	minSegment = 512
	maxSegment = 256 << 10
)

// A Buffer is bytes that are appended, read any number of times, and closed.
// It is safe for concurrent use, and fails with os.ErrClosed after Close.
type Buffer struct {
	store *Store

	mu       sync.Mutex
	segments []*bufpool.Buffer  // the first bytes
	first    [1]*bufpool.Buffer // which spares a small buffer an allocation
	inMemory int64
	reserved int64 // of the store's memory
	file     *os.File
	blocks   []int // the rest
	size     int64
	closed   bool
}

// NewBuffer returns an empty Buffer.
func (s *Store) NewBuffer() *Buffer { return &Buffer{store: s} }

// Len returns the number of bytes written.
func (b *Buffer) Len() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size
}

// Write appends p.
func (b *Buffer) Write(p []byte) (written int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return 0, os.ErrClosed
	}
	for written < len(p) && err == nil {
		n := b.writeMemory(p[written:])
		if n == 0 {
			n, err = b.writeDisk(p[written:])
		}
		written += n
		b.size += int64(n)
	}
	return written, err
}

func (b *Buffer) writeMemory(p []byte) int {
	if b.file != nil {
		return 0
	}
	last := len(b.segments) - 1
	if last < 0 || len(b.segments[last].B) == cap(b.segments[last].B) {
		want := min(max(int64(len(p)), b.inMemory, minSegment), maxSegment)
		size := 1 << bits.Len(uint(want-1))
		if !b.store.takeMemory(size) {
			return 0
		}
		if b.segments == nil {
			b.segments = b.first[:0]
		}
		b.segments, b.reserved, last = append(b.segments, bufpool.Get(size)), b.reserved+int64(size), last+1
	}
	segment := b.segments[last]
	n := min(len(p), cap(segment.B)-len(segment.B))
	segment.B = append(segment.B, p[:n]...)
	b.inMemory += int64(n)
	return n
}

func (b *Buffer) writeDisk(p []byte) (int, error) {
	if b.size-b.inMemory == int64(len(b.blocks))*blockSize {
		file, block, err := b.store.takeBlock()
		if err != nil {
			return 0, err
		}
		b.file, b.blocks = file, append(b.blocks, block)
	}
	at, room := b.locate(b.size)
	return b.file.WriteAt(p[:min(len(p), room)], at)
}

// locate returns where in the file an offset lies, and how much of its block follows.
func (b *Buffer) locate(offset int64) (at int64, room int) {
	offset -= b.inMemory
	within := offset % blockSize
	return int64(b.blocks[offset/blockSize])*blockSize + within, int(blockSize - within)
}

// ReadAt implements io.ReaderAt.
func (b *Buffer) ReadAt(p []byte, offset int64) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return 0, os.ErrClosed
	}
	want := int(min(int64(len(p)), max(0, b.size-offset)))
	skip := offset
	for _, segment := range b.segments {
		if n == want {
			break
		}
		if skip < int64(len(segment.B)) {
			n += copy(p[n:want], segment.B[skip:])
		}
		skip = max(0, skip-int64(len(segment.B)))
	}
	for n < want && err == nil {
		at, room := b.locate(offset + int64(n))
		var read int
		read, err = b.file.ReadAt(p[n:min(want, n+room)], at)
		n += read
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Segments yields the first bytes in place, as far as they are in memory. They
// are valid until Close, which so must not be called meanwhile.
func (b *Buffer) Segments(yield func([]byte) bool) {
	b.mu.Lock()
	segments := b.segments
	b.mu.Unlock()
	for _, segment := range segments {
		if !yield(segment.B) {
			return
		}
	}
}

// Reader returns a reader of the bytes written so far.
func (b *Buffer) Reader() *io.SectionReader { return io.NewSectionReader(b, 0, b.Len()) }

// Close gives the buffer's space back to its store. It does nothing the second time.
func (b *Buffer) Close() { b.empty(true) }

// Reset is like Close, but leaves the buffer as new.
func (b *Buffer) Reset() { b.empty(false) }

func (b *Buffer) empty(closed bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, segment := range b.segments {
		segment.Release()
	}
	b.store.giveBack(b.reserved, b.blocks)
	b.segments, b.first[0], b.reserved, b.blocks = nil, nil, 0, nil
	if b.closed = closed; !closed {
		b.file, b.inMemory, b.size = nil, 0, 0
	}
}
