package lazily

import (
	"bytes"

	"github.com/triwire/triwire/internal/enum"
)

// A Value is a node's state: bytes, a reference to bytes in shared memory, or
// opaque. At most one field is set, and the zero Value is an empty payload.
//
// It stands for both the NodeState and the IpcValue of the specification.
type Value struct {
	Payload []byte
	Blob    *BlobRef
	// Opaque marks a node whose value cannot be serialized.
	Opaque bool
}

// Payload returns a Value that carries b inline.
func Payload(b []byte) Value { return Value{Payload: b} }

// isInline reports whether the value is its Payload.
func (v *Value) isInline() bool { return v.Blob == nil && !v.Opaque }

// clone returns a Value that shares no memory with v.
func (v Value) clone() Value {
	v.Payload = bytes.Clone(v.Payload)
	if v.Blob != nil {
		v.Blob = new(*v.Blob)
	}
	return v
}

func (v *Value) equal(other *Value) bool {
	if v.Opaque != other.Opaque || !bytes.Equal(v.Payload, other.Payload) {
		return false
	}
	if v.Blob == nil || other.Blob == nil {
		return v.Blob == other.Blob
	}
	return *v.Blob == *other.Blob
}

// A BlobRef locates a payload in a shared-memory arena.
type BlobRef struct {
	// Offset and Len are in bytes, from the start of the arena.
	Offset, Len uint64
	// Generation counts writes to the arena, so that a stale reference is noticed.
	Generation uint64
	// Epoch is the epoch of the message that published the blob.
	Epoch uint64
	// Checksum is the 64-bit FNV-1a hash of the payload.
	Checksum uint64
	// Backend is where the blob lives. Only [JSON] can carry any but [BackendShm].
	Backend Backend
}

// A Backend is a kind of storage for blobs.
type Backend uint8

// The backends that lazily peers know.
const (
	BackendShm Backend = iota
	BackendArrow
	BackendInProcess
)

var backendNames = []string{"shm", "arrow", "in_process"}

// String returns the name that the backend has on the wire.
func (b Backend) String() string { return enum.Name(b, "Backend", backendNames...) }
