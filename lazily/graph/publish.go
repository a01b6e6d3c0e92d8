package graph

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/triwire/triwire/lazily"
)

// A publisher is the part of a Graph that turns each batch into a Delta.
type publisher struct {
	subscribers []*subscriber
	epoch       uint64
	publishing  bool // The wireState of each node is being kept up to date.
	behind      bool // Something has changed while the graph was not publishing.

	// These are what the current batch may have changed for replicas.
	touchedNodes []*node
	touchedEdges map[edge]bool // An edge is true if it was added, and false if it was removed.
}

// A subscriber gives a function an identity, by which it can be removed.
type subscriber struct {
	publish func(*lazily.Delta)
}

// An edge has nodes and not IDs, since one batch may dispose of a node and reuse its ID.
type edge struct {
	dependent, dependency *node
}

// A wireState is the part of a node that concerns replicas.
type wireState struct {
	// These are fixed when the node is made.
	tag      string
	key      string
	encode   func() ([]byte, error)                          // This is nil if the node is opaque.
	write    func(ctx context.Context, payload []byte) error // This is nil unless the node is a cell.
	onDemand bool

	touched bool // The node is in the graph's touchedNodes.
	sent    sentState
}

// A sentState is a node as replicas have it.
type sentState struct {
	value   lazily.Value
	version uint64 // The value was encoded from this version of the node.
	exists  bool
	stale   bool
}

// touch has the node compared, when the batch ends, with what replicas have.
// g.mu must be held.
func (n *node) touch() {
	if !n.isPublished() || n.touched {
		return
	}
	g := n.g
	if !g.publishing {
		g.behind = true
		return
	}
	n.touched = true
	g.touchedNodes = append(g.touchedNodes, n)
}

// touchEdge notes that the edge from n to dep was added or removed. g.mu must be held.
func (n *node) touchEdge(dep *node, added bool) {
	if !n.isPublished() || !dep.isPublished() {
		return
	}
	g := n.g
	if !g.publishing {
		g.behind = true
		return
	}

	// An edge is added and removed by turns, so a second change undoes the first.
	e := edge{dependent: n, dependency: dep}
	if _, ok := g.touchedEdges[e]; ok {
		delete(g.touchedEdges, e)
		return
	}
	if g.touchedEdges == nil {
		g.touchedEdges = make(map[edge]bool)
	}
	g.touchedEdges[e] = added
}

// publishLocked gives the subscribers one Delta of what the batch has changed, if it has.
func (g *Graph) publishLocked() {
	if len(g.touchedNodes) == 0 && len(g.touchedEdges) == 0 {
		return
	}
	outer := g.enterLocked(inPublishing)
	defer g.leaveLocked(outer)

	ops := g.takeOpsLocked()
	if len(ops) == 0 || len(g.subscribers) == 0 {
		return
	}
	slices.SortFunc(ops, compareOps)

	g.epoch++
	delta := &lazily.Delta{BaseEpoch: g.epoch - 1, Epoch: g.epoch, Ops: ops}
	for _, s := range g.subscribers {
		s.publish(delta)
	}
}

// takeOpsLocked notes everything that was touched as sent, and returns the ops for it
// in no order. It saves the memory for those of nodes if there is no subscriber.
func (g *Graph) takeOpsLocked() []lazily.Op {
	var ops []lazily.Op
	for _, n := range g.touchedNodes {
		n.touched = false
		op, ok := n.takeOp()
		if ok && len(g.subscribers) > 0 {
			ops = append(ops, op)
		}
	}
	g.touchedNodes = recycle(g.touchedNodes)

	for e, added := range g.touchedEdges {
		if added {
			ops = append(ops, lazily.EdgeAdd(e.dependent.id, e.dependency.id))
		} else {
			ops = append(ops, lazily.EdgeRemove(e.dependent.id, e.dependency.id))
		}
	}
	g.touchedEdges = nil
	return ops
}

// opOrder lets an ID be removed and added in one Delta, and gives no edge an unknown end.
var opOrder = [...]int{
	lazily.OpEdgeRemove: 0,
	lazily.OpNodeRemove: 1,
	lazily.OpNodeAdd:    2,
	lazily.OpEdgeAdd:    3,
	lazily.OpCellSet:    4,
	lazily.OpSlotValue:  5,
	lazily.OpInvalidate: 6,
}

func compareOps(a, b lazily.Op) int {
	if a.Type != b.Type {
		return cmp.Compare(opOrder[a.Type], opOrder[b.Type])
	}
	return cmp.Or(cmp.Compare(a.Node.ID, b.Node.ID), compareEdges(a.Edge, b.Edge))
}

func compareEdges(a, b lazily.Edge) int {
	return cmp.Or(cmp.Compare(a.Dependent, b.Dependent), cmp.Compare(a.Dependency, b.Dependency))
}

// takeOp notes the node as sent, and returns the one op that brings replicas up to
// date, if they need one. g.mu must be held.
func (n *node) takeOp() (op lazily.Op, needed bool) {
	was := n.sent
	n.updateSent()
	now := &n.sent

	switch {
	case !now.exists:
		return lazily.NodeRemove(n.id), was.exists
	case !was.exists:
		return lazily.NodeAdd(n.wireNode()), true
	case now.stale:
		return lazily.Invalidate(n.id), !was.stale

	case n.encode == nil:
		// Invalidate is all that can be said of a change to an opaque value, and a
		// signal may not be invalidated.
		changed := now.version != was.version
		return lazily.Invalidate(n.id), changed && !was.stale && n.kind != kindSignal

	case now.value.Opaque:
		// The node has failed. Only NodeAdd takes a value away without invalidating it.
		return lazily.NodeAdd(n.wireNode()), was.stale || !was.value.Opaque
	}

	unchanged := !was.stale && !was.value.Opaque && bytes.Equal(now.value.Payload, was.value.Payload)
	if n.kind == kindCell {
		return lazily.CellSet(n.id, now.value), !unchanged
	}
	return lazily.SlotValue(n.id, now.value), !unchanged
}

// updateSent makes n.sent agree with the node. g.mu must be held.
func (n *node) updateSent() {
	n.sent.exists = !n.disposed
	if n.disposed {
		return
	}
	n.sent.stale = n.marked
	if !n.sent.stale && n.sent.version != n.version {
		n.sent.value = n.encodedValue()
		n.sent.version = n.version
	}
}

// encodedValue returns the node's value for the wire. That is opaque if the node has no
// encoder, has failed, or fails to encode. g.mu must be held.
func (n *node) encodedValue() lazily.Value {
	if n.encode == nil || n.err != nil {
		return lazily.Value{Opaque: true}
	}
	var payload []byte
	err := callGuarded("Type.Encode", func() (err error) {
		payload, err = n.encode()
		return err
	})
	if err != nil {
		_ = n.report(err) // The node itself has not failed, so only OnError hears.
		return lazily.Value{Opaque: true}
	}
	return lazily.Payload(payload)
}

// wireNode returns the node as replicas are to have it. A stale node is opaque, since
// neither a Snapshot nor a NodeAdd can say that a value is stale. g.mu must be held.
func (n *node) wireNode() lazily.Node {
	value := n.sent.value
	if n.sent.stale {
		value = lazily.Value{Opaque: true}
	}
	return lazily.Node{ID: n.id, TypeTag: n.tag, Key: n.key, Value: value}
}
