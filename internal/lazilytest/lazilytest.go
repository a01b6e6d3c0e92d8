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

func (g Generator) uint() uint64      { return g.Uint64() >> g.IntN(64) }
func (g Generator) id() lazily.NodeID { return lazily.NodeID(g.uint()) }
func (g Generator) edge() lazily.Edge { return lazily.Edge{Dependent: g.id(), Dependency: g.id()} }
func (g Generator) rune() rune        { return []rune("a\"\\/<\x00\n\x1f\x7fé\u2028\ufffd😀")[g.IntN(13)] }

func list[T any](g Generator, most int, item func() T) (items []T) {
	for range g.IntN(most + 1) {
		items = append(items, item())
	}
	return items
}

func (g Generator) value() lazily.Value {
	if g.IntN(4) > 0 {
		return lazily.Payload(list(g, 300, func() byte { return byte(g.Uint32()) >> g.IntN(8) }))
	}
	ref := &lazily.BlobRef{Offset: g.uint(), Len: g.uint(), Generation: g.uint(), Epoch: g.uint(), Checksum: g.uint()}
	if g.Codec == lazily.JSON {
		ref.Backend = lazily.Backend(g.IntN(3))
	}
	return lazily.Value{Blob: ref}
}

func (g Generator) node() lazily.Node {
	n := lazily.Node{ID: g.id(), TypeTag: string(list(g, 5, g.rune)), Value: g.value()}
	if g.IntN(4) == 0 {
		n.Value = lazily.Value{Opaque: true}
	}
	if g.Codec != lazily.Binary && g.IntN(2) == 0 {
		n.Key = "a/b" + string(g.rune()) + "c"
	}
	return n
}

func (g Generator) op() lazily.Op {
	return []lazily.Op{
		lazily.CellSet(g.id(), g.value()), lazily.SlotValue(g.id(), g.value()), lazily.Invalidate(g.id()),
		lazily.NodeAdd(g.node()), lazily.NodeRemove(g.id()), lazily.EdgeAdd(g.id(), g.id()), lazily.EdgeRemove(g.id(), g.id()),
	}[g.IntN(7)]
}

// Message returns a Snapshot or a Delta.
func (g Generator) Message() lazily.Message {
	if g.IntN(2) == 0 {
		return lazily.Message{Delta: &lazily.Delta{BaseEpoch: g.uint(), Epoch: g.uint(), Ops: list(g, 8, g.op)}}
	}
	return lazily.Message{Snapshot: &lazily.Snapshot{
		Epoch: g.uint(), Nodes: list(g, 4, g.node), Edges: list(g, 3, g.edge), Roots: list(g, 3, g.id),
	}}
}
