// Package lazilytest makes random messages for tests.
package lazilytest

import (
	"math/rand/v2"

	"github.com/triwire/triwire/lazily"
)

// A Generator makes only what its Codec can carry.
type Generator struct {
	*rand.Rand
	Codec lazily.Codec
}

// Message returns a Snapshot or a Delta.
func (g Generator) Message() lazily.Message {
	if g.oneIn(2) {
		return lazily.Message{Delta: &lazily.Delta{
			BaseEpoch: g.uint(),
			Epoch:     g.uint(),
			Ops:       list(g, 8, g.op),
		}}
	}
	return lazily.Message{Snapshot: &lazily.Snapshot{
		Epoch: g.uint(),
		Nodes: list(g, 4, g.node),
		Edges: list(g, 3, g.edge),
		Roots: list(g, 3, g.id),
	}}
}

func (g Generator) op() lazily.Op {
	return pick(g, []lazily.Op{
		lazily.CellSet(g.id(), g.value()),
		lazily.SlotValue(g.id(), g.value()),
		lazily.Invalidate(g.id()),
		lazily.NodeAdd(g.node()),
		lazily.NodeRemove(g.id()),
		lazily.EdgeAdd(g.id(), g.id()),
		lazily.EdgeRemove(g.id(), g.id()),
	})
}

func (g Generator) node() lazily.Node {
	n := lazily.Node{
		ID:      g.id(),
		TypeTag: string(list(g, 5, g.rune)),
		Value:   g.value(),
	}
	if g.oneIn(4) {
		n.Value = lazily.Value{Opaque: true}
	}
	if g.Codec != lazily.Binary && g.oneIn(2) {
		n.Key = "a/b" + string(g.rune()) + "c"
	}
	return n
}

// value returns inline bytes or a reference, which an op can carry as well as a node.
func (g Generator) value() lazily.Value {
	if !g.oneIn(4) {
		return lazily.Payload(list(g, 300, g.byte))
	}
	ref := &lazily.BlobRef{
		Offset:     g.uint(),
		Len:        g.uint(),
		Generation: g.uint(),
		Epoch:      g.uint(),
		Checksum:   g.uint(),
	}
	if g.Codec == lazily.JSON {
		ref.Backend = pick(g, []lazily.Backend{lazily.BackendShm, lazily.BackendArrow, lazily.BackendInProcess})
	}
	return lazily.Value{Blob: ref}
}

func (g Generator) edge() lazily.Edge {
	return lazily.Edge{Dependent: g.id(), Dependency: g.id()}
}

func (g Generator) id() lazily.NodeID {
	return lazily.NodeID(g.uint())
}

// uint returns an integer of a random width, so that short spellings are as likely as long ones.
func (g Generator) uint() uint64 {
	return g.Uint64() >> g.IntN(64)
}

// byte returns a byte of a random width.
func (g Generator) byte() byte {
	return byte(g.Uint32()) >> g.IntN(8)
}

// rune returns one of the characters that JSON encoders tend to spell differently.
func (g Generator) rune() rune {
	return pick(g, []rune("a\"\\/<\x00\n\x1f\x7fé\u2028\ufffd😀"))
}

// oneIn reports true once in n calls, on average.
func (g Generator) oneIn(n int) bool {
	return g.IntN(n) == 0
}

func pick[T any](g Generator, choices []T) T {
	return choices[g.IntN(len(choices))]
}

// list returns up to maxLen items, or nil for none.
func list[T any](g Generator, maxLen int, item func() T) []T {
	var items []T
	for range g.IntN(maxLen + 1) {
		items = append(items, item())
	}
	return items
}
