package lazily

import (
	"errors"
	"io"
)

// SharedMemory gives each connection an [Arena] of its own, since whoever has one
// can read all that is in it. If either method fails, values go inline.
type SharedMemory interface {
	// Create is called by a Replica before its handshake, with the ID that it will give.
	Create(id PeerID) (Arena, error)
	// Open is called by a Server, with the ID that it was given.
	Open(id PeerID) (Arena, error)
}

// An Arena holds large values on their way from a Server to one Replica.
type Arena interface {
	// Put stores the payloads of one message, and returns a reference for each, or
	// nil for one that has to go inline. It may overwrite those of earlier messages.
	Put(epoch uint64, payloads ...[]byte) []*BlobRef
	// Get returns verified copies of the payloads of one message.
	Get(refs ...BlobRef) ([][]byte, error)
	io.Closer
}

// putBlobs returns a copy of m with references in place of those large values that arena takes.
func putBlobs(m Message, arena Arena, isLarge func(*Node) bool) Message {
	m, epoch := m.withOwnNodes()

	var nodes []*Node
	var payloads [][]byte
	for n := range m.nodes() {
		if isLarge(n) {
			nodes = append(nodes, n)
			payloads = append(payloads, n.Value.Payload)
		}
	}

	refs := arena.Put(epoch, payloads...)
	for i, ref := range refs {
		if ref != nil {
			nodes[i].Value = Value{Blob: ref}
		}
	}
	return m
}

// getBlobs replaces each reference in m with its bytes, and returns how many there were.
func getBlobs(m Message, arena Arena) (int, error) {
	var nodes []*Node
	var refs []BlobRef
	for n := range m.nodes() {
		if n.Value.Blob != nil {
			nodes = append(nodes, n)
			refs = append(refs, *n.Value.Blob)
		}
	}
	if len(refs) == 0 {
		return 0, nil
	}

	payloads, err := arena.Get(refs...)
	if err != nil {
		return 0, err
	}
	if len(payloads) != len(refs) {
		return 0, errors.New("lazily: the arena returned a wrong number of payloads")
	}
	for i, n := range nodes {
		n.Value = Payload(payloads[i])
	}
	return len(refs), nil
}
