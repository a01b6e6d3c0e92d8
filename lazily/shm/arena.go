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
	memory    Memory
	capacity  uint64
	closeOnce func() error

	// mu guards the fields below, and is held for a whole Put. Get takes no lock.
	mu         sync.Mutex
	cursor     uint64 // The next record goes at this offset, if it fits before the end.
	generation uint64 // This is the generation of the last write.
}

// NewArena returns an Arena in the first capacity bytes of memory, of which each blob takes 40 more than its length.
func NewArena(memory Memory, capacity int64) (*Arena, error) {
	if capacity <= headerSize {
		return nil, fmt.Errorf("shm: an arena needs more than %d bytes, and has %d", headerSize, capacity)
	}
	return &Arena{
		memory:    memory,
		capacity:  uint64(capacity),
		closeOnce: sync.OnceValue(memory.Close),
	}, nil
}

// Put implements [lazily.Arena]. It leaves out a payload that is too large, that
// would overwrite another of this call, or that the memory refuses.
func (a *Arena) Put(epoch uint64, payloads ...[]byte) []*lazily.BlobRef {
	a.mu.Lock()
	defer a.mu.Unlock()

	refs := make([]*lazily.BlobRef, len(payloads))
	var used uint64 // This much of the ring lies between this call's first record and the cursor.
	for i, payload := range payloads {
		size := headerSize + uint64(len(payload))
		offset := a.cursor
		needed := size
		if offset+size > a.capacity {
			// A record is never split, so the rest of the ring is skipped.
			offset = 0
			if used > 0 {
				needed += a.capacity - a.cursor
			}
		}
		if used+needed > a.capacity || a.generation == math.MaxUint64 {
			continue
		}

		a.generation++
		ref := lazily.BlobRef{
			Offset:     offset,
			Len:        uint64(len(payload)),
			Generation: a.generation,
			Epoch:      epoch,
			Checksum:   checksum(payload),
		}
		if err := a.write(ref, payload); err != nil {
			continue
		}
		refs[i] = &ref
		used += needed
		a.cursor = (offset + size) % a.capacity
	}
	return refs
}

// write stores one record where ref says.
func (a *Arena) write(ref lazily.BlobRef, payload []byte) error {
	if _, err := a.memory.WriteAt(header(ref), int64(ref.Offset)); err != nil {
		return err
	}
	_, err := a.memory.WriteAt(payload, int64(ref.Offset+headerSize))
	return err
}

// Get implements [lazily.Arena]. Together the blobs cannot be larger than the arena.
func (a *Arena) Get(refs ...lazily.BlobRef) ([][]byte, error) {
	payloads := make([][]byte, len(refs))
	room := a.capacity
	for i, ref := range refs {
		payload, err := a.read(ref, room)
		if err != nil {
			return nil, fmt.Errorf("%w: at byte %d, generation %d: %w", ErrLost, ref.Offset, ref.Generation, err)
		}
		payloads[i] = payload
		room -= ref.Len
	}
	return payloads, nil
}

// read returns a checked copy of one payload, which may take at most room bytes.
func (a *Arena) read(ref lazily.BlobRef, room uint64) ([]byte, error) {
	if ref.Backend != lazily.BackendShm {
		return nil, fmt.Errorf("it is in the backend %v", ref.Backend)
	}
	lastOffset := a.capacity - headerSize
	inBounds := ref.Offset <= lastOffset && ref.Len <= lastOffset-ref.Offset
	if !inBounds || ref.Len > room {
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
func (a *Arena) Close() error { return a.closeOnce() }

// header returns the header of the record that ref refers to.
func header(ref lazily.BlobRef) []byte {
	b := make([]byte, 0, headerSize)
	b = binary.LittleEndian.AppendUint32(b, magic)
	b = binary.LittleEndian.AppendUint16(b, version)
	b = binary.LittleEndian.AppendUint16(b, headerSize)
	b = binary.LittleEndian.AppendUint64(b, ref.Generation)
	b = binary.LittleEndian.AppendUint64(b, ref.Epoch)
	b = binary.LittleEndian.AppendUint64(b, ref.Len)
	return binary.LittleEndian.AppendUint64(b, ref.Checksum)
}

func checksum(payload []byte) uint64 {
	h := fnv.New64a()
	h.Write(payload)
	return h.Sum64()
}
