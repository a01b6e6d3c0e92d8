package lazily

import (
	"errors"
	"io"
	"iter"
	"slices"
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

// nodes yields those in the message that carry a value.
func (m Message) nodes() iter.Seq[*Node] {
	return func(yield func(*Node) bool) {
		for i := 0; m.Snapshot != nil && i < len(m.Snapshot.Nodes); i++ {
			if !yield(&m.Snapshot.Nodes[i]) {
				return
			}
		}
		for i := 0; m.Delta != nil && i < len(m.Delta.Ops); i++ {
			op := &m.Delta.Ops[i]
			if (op.Type == OpCellSet || op.Type == OpSlotValue || op.Type == OpNodeAdd) && !yield(&op.Node) {
				return
			}
		}
	}
}

func (m Message) anyNode(match func(*Node) bool) bool {
	for n := range m.nodes() {
		if match(n) {
			return true
		}
	}
	return false
}

// withOwnNodes returns a copy of a Snapshot or Delta whose nodes may be changed, and its epoch.
func (m Message) withOwnNodes() (_ Message, epoch uint64) {
	if m.Snapshot != nil {
		s := *m.Snapshot
		s.Nodes = slices.Clone(s.Nodes)
		return Message{Snapshot: &s}, s.Epoch
	}
	d := *m.Delta
	d.Ops = slices.Clone(d.Ops)
	return Message{Delta: &d}, d.Epoch
}

// putBlobs returns a copy of m with references in place of those large values that arena takes.
func putBlobs(m Message, arena Arena, large func(*Node) bool) Message {
	m, epoch := m.withOwnNodes()
	var nodes []*Node
	var payloads [][]byte
	for n := range m.nodes() {
		if large(n) {
			nodes, payloads = append(nodes, n), append(payloads, n.Value.Payload)
		}
	}
	for i, ref := range arena.Put(epoch, payloads...) {
		if ref != nil {
			nodes[i].Value = Value{Blob: ref}
		}
	}
	return m
}

// getBlobs replaces each reference in m with its bytes, and counts them.
func getBlobs(m Message, arena Arena) (int, error) {
	var nodes []*Node
	var refs []BlobRef
	for n := range m.nodes() {
		if n.Value.Blob != nil {
			nodes, refs = append(nodes, n), append(refs, *n.Value.Blob)
		}
	}
	if len(refs) == 0 {
		return 0, nil
	}
	payloads, err := arena.Get(refs...)
	if err == nil && len(payloads) != len(refs) {
		err = errors.New("lazily: the arena returned a wrong number of payloads")
	}
	for i := 0; err == nil && i < len(nodes); i++ {
		nodes[i].Value = Payload(payloads[i])
	}
	return len(refs), err
}
