// Package shm carries lazily's large values between processes in shared memory,
// so that only a reference to each is encoded and sent.
//
// Give both ends a [Dir] as their Options.SharedMemory. An [Arena] has the layout
// of the Rust and Python implementations.
//
// Memory is reached by reads and writes of its file, and not by a mapping. A value
// has to be copied in and out anyway, and so a file that is cut short, or a file
// system that is full, gives an error and never a SIGBUS.
package shm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"sync"

	"github.com/triwire/triwire/lazily"
)

// A record is a header and a payload, with no alignment. The header is the magic,
// the version and its own size, then the generation, epoch, length and checksum.
const (
	magic      = 0x4C5A5348
	version    = 1
	headerSize = 40
)

// ErrLost matches the error for a blob that has been overwritten or damaged, or never was.
var ErrLost = errors.New("shm: the blob is lost")

// Memory is what an [Arena] lies in, such as an *os.File.
type Memory interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
}

// An Arena is a ring of blobs, in which new ones overwrite the oldest without notice.
// One process writes it. It is a [lazily.Arena], and safe for concurrent use.
type Arena struct {
	memory   Memory
	capacity uint64
	close    func() error

	mu         sync.Mutex
	cursor     uint64
	generation uint64 // of the last write
}

// NewArena returns an Arena in the first capacity bytes of memory, of which each blob takes 40 more than its length.
func NewArena(memory Memory, capacity int64) (*Arena, error) {
	if capacity <= headerSize {
		return nil, fmt.Errorf("shm: an arena needs more than %d bytes, and has %d", headerSize, capacity)
	}
	return &Arena{memory: memory, capacity: uint64(capacity), close: sync.OnceValue(memory.Close)}, nil
}

// Put implements [lazily.Arena]. It leaves out a payload that is too large, that
// would overwrite another of this call, or that the memory refuses.
func (a *Arena) Put(epoch uint64, payloads ...[]byte) []*lazily.BlobRef {
	a.mu.Lock()
	defer a.mu.Unlock()
	refs := make([]*lazily.BlobRef, len(payloads))
	var used uint64 // of the ring, from this call's first record on
	for i, payload := range payloads {
		at, size := a.cursor, headerSize+uint64(len(payload))
		end := used + size
		if at+size > a.capacity { // a record is never split
			if at = 0; used > 0 {
				end += a.capacity - a.cursor
			}
		}
		if end > a.capacity || a.generation == math.MaxUint64 {
			continue
		}
		a.generation++
		ref := lazily.BlobRef{Offset: at, Len: uint64(len(payload)), Generation: a.generation, Epoch: epoch, Checksum: checksum(payload)}
		if a.write(ref, payload) == nil {
			refs[i], used, a.cursor = &ref, end, (at+size)%a.capacity
		}
	}
	return refs
}

func (a *Arena) write(ref lazily.BlobRef, payload []byte) error {
	_, err := a.memory.WriteAt(header(ref), int64(ref.Offset))
	if err == nil {
		_, err = a.memory.WriteAt(payload, int64(ref.Offset+headerSize))
	}
	return err
}

// Get implements [lazily.Arena]. Together the blobs cannot be larger than the arena.
func (a *Arena) Get(refs ...lazily.BlobRef) ([][]byte, error) {
	payloads, room := make([][]byte, len(refs)), a.capacity
	for i, ref := range refs {
		var err error
		if payloads[i], err = a.read(ref, room); err != nil {
			return nil, fmt.Errorf("%w: at byte %d, generation %d: %w", ErrLost, ref.Offset, ref.Generation, err)
		}
		room -= ref.Len
	}
	return payloads, nil
}

func (a *Arena) read(ref lazily.BlobRef, room uint64) ([]byte, error) {
	if ref.Backend != lazily.BackendShm {
		return nil, fmt.Errorf("it is in the backend %v", ref.Backend)
	}
	if last := a.capacity - headerSize; ref.Offset > last || ref.Len > last-ref.Offset || ref.Len > room {
		return nil, errors.New("it does not fit the arena")
	}
	var found [headerSize]byte
	if n, err := a.memory.ReadAt(found[:], int64(ref.Offset)); n < headerSize {
		return nil, fmt.Errorf("the arena is cut short: %v", err)
	}
	if !bytes.Equal(found[:], header(ref)) {
		return nil, errors.New("its header is not there")
	}
	// The copy is what is checked, since the writer may be overwriting the original.
	payload := make([]byte, ref.Len)
	if n, err := a.memory.ReadAt(payload, int64(ref.Offset+headerSize)); n < len(payload) {
		return nil, fmt.Errorf("the arena is cut short: %v", err)
	}
	if checksum(payload) != ref.Checksum {
		return nil, errors.New("its checksum is wrong")
	}
	return payload, nil
}

// Close closes the memory. It may be called more than once.
func (a *Arena) Close() error { return a.close() }

func header(ref lazily.BlobRef) []byte {
	le := binary.LittleEndian
	b := le.AppendUint16(le.AppendUint16(le.AppendUint32(make([]byte, 0, headerSize), magic), version), headerSize)
	for _, field := range [...]uint64{ref.Generation, ref.Epoch, ref.Len, ref.Checksum} {
		b = le.AppendUint64(b, field)
	}
	return b
}

func checksum(payload []byte) uint64 {
	h := fnv.New64a()
	h.Write(payload)
	return h.Sum64()
}
