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
//
// The first bytes are in memory. Once the store has refused more memory, all the
// later bytes are in the store's file.
type Buffer struct {
	store *Store

	mu     sync.Mutex // guards the fields below; taken before store.mu
	size   int64
	closed bool

	// The bytes in memory.
	segments []*bufpool.Buffer
	first    [1]*bufpool.Buffer // backs segments at first, to spare a small Buffer an allocation
	inMemory int64              // the number of bytes in segments
	reserved int64              // the memory taken from the store's budget

	// The bytes on disk.
	file   *os.File
	blocks []int // the file's blocks that hold them, in order
}

// NewBuffer returns an empty Buffer.
func (s *Store) NewBuffer() *Buffer {
	return &Buffer{store: s}
}

// Len returns the number of bytes written.
func (b *Buffer) Len() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size
}

// Write appends p.
func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return 0, os.ErrClosed
	}

	written := 0
	for written < len(p) {
		var err error
		n := b.writeMemoryLocked(p[written:])
		if n == 0 {
			n, err = b.writeDiskLocked(p[written:])
		}
		written += n
		b.size += int64(n)
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// writeMemoryLocked appends as much of p as fits in one segment, and returns how
// much that was. It returns 0 if p has to go to the disk.
func (b *Buffer) writeMemoryLocked(p []byte) int {
	if b.file != nil {
		return 0
	}
	segment := b.segmentWithRoomLocked(len(p))
	if segment == nil {
		return 0
	}

	n := min(len(p), cap(segment.B)-len(segment.B))
	segment.B = append(segment.B, p[:n]...)
	b.inMemory += int64(n)
	return n
}

// segmentWithRoomLocked returns the last segment. If that is full, it adds one
// that suits a write of n bytes, or returns nil if the store has no memory for it.
func (b *Buffer) segmentWithRoomLocked(n int) *bufpool.Buffer {
	if len(b.segments) > 0 {
		last := b.segments[len(b.segments)-1]
		if len(last.B) < cap(last.B) {
			return last
		}
	}

	want := min(max(int64(n), b.inMemory, minSegment), maxSegment)
	size := 1 << bits.Len(uint(want-1)) // want, rounded up to a power of two
	if ok := b.store.takeMemory(size); !ok {
		return nil
	}
	b.reserved += int64(size)

	if b.segments == nil {
		b.segments = b.first[:0]
	}
	segment := bufpool.Get(size)
	b.segments = append(b.segments, segment)
	return segment
}

// writeDiskLocked appends as much of p as fits in one block, and returns how much that was.
func (b *Buffer) writeDiskLocked(p []byte) (int, error) {
	onDisk := b.size - b.inMemory
	if onDisk == int64(len(b.blocks))*blockSize {
		file, block, err := b.store.takeBlock()
		if err != nil {
			return 0, err
		}
		b.file = file
		b.blocks = append(b.blocks, block)
	}

	at, room := b.locateLocked(b.size)
	return b.file.WriteAt(p[:min(len(p), room)], at)
}

// locateLocked returns where in the file an offset of the Buffer lies, and how
// many bytes its block has from there on.
func (b *Buffer) locateLocked(offset int64) (at int64, room int) {
	offset -= b.inMemory
	block := b.blocks[offset/blockSize]
	within := offset % blockSize
	return int64(block)*blockSize + within, int(blockSize - within)
}

// ReadAt implements io.ReaderAt.
func (b *Buffer) ReadAt(p []byte, offset int64) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return 0, os.ErrClosed
	}

	available := max(0, b.size-offset)
	want := int(min(int64(len(p)), available))
	n := b.readMemoryLocked(p[:want], offset)
	for n < want {
		at, room := b.locateLocked(offset + int64(n))
		read, err := b.file.ReadAt(p[n:min(want, n+room)], at)
		n += read
		if err != nil {
			return n, err
		}
	}

	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// readMemoryLocked fills p from offset on, as far as the bytes are in memory, and
// returns how many it copied.
func (b *Buffer) readMemoryLocked(p []byte, offset int64) int {
	n := 0
	for _, segment := range b.segments {
		if n == len(p) {
			break
		}
		if size := int64(len(segment.B)); offset >= size {
			offset -= size
			continue
		}
		n += copy(p[n:], segment.B[offset:])
		offset = 0
	}
	return n
}

// Segments yields the Buffer's first bytes in place, as far as they are in memory.
// The slices are valid until Close, so Close must not be called meanwhile.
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
func (b *Buffer) Reader() *io.SectionReader {
	return io.NewSectionReader(b, 0, b.Len())
}

// Close gives the buffer's space back to its store. It does nothing the second time.
func (b *Buffer) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.releaseLocked()
	b.closed = true
}

// Reset is like Close, but leaves the buffer as new.
func (b *Buffer) Reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.releaseLocked()
	b.file = nil
	b.inMemory = 0
	b.size = 0
	b.closed = false
}

// releaseLocked gives the buffer's segments and blocks back.
func (b *Buffer) releaseLocked() {
	for _, segment := range b.segments {
		segment.Release()
	}
	b.segments = nil
	b.first[0] = nil

	b.store.release(b.reserved, b.blocks)
	b.reserved = 0
	b.blocks = nil
}
