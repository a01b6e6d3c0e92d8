package graph

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/triwire/triwire/lazily"
)

// An outbox gathers what a batch has changed, for its Delta.
type outbox struct {
	subscribers []*func(*lazily.Delta)
	mirrored    bool // what is published of each node is kept up to date
	behind      bool // something has changed while it was not
	epoch       uint64
	touched     []*node
	edges       map[[2]*node]bool // dependent and dependency, to whether it is there now
}

// published is a node as replicas know it.
type published struct {
	tag, key string
	onDemand bool
	encode   func() ([]byte, error)     // nil if it is opaque
	write    func(payload []byte) error // nil unless it is a cell

	sent                    lazily.Value
	sentVersion             uint64
	known, stale, isTouched bool
}

func (n *node) touch() {
	switch g := n.g; {
	case n.kind == kindEffect || n.isTouched:
	case g.mirrored:
		n.isTouched, g.touched = true, append(g.touched, n)
	default:
		g.behind = true
	}
}

func (n *node) touchEdge(dep *node, present bool) {
	g, edge := n.g, [2]*node{n, dep}
	switch _, undone := g.edges[edge]; {
	case n.kind == kindEffect:
	case !g.mirrored:
		g.behind = true
	case undone:
		delete(g.edges, edge)
	case g.edges == nil:
		g.edges = map[[2]*node]bool{edge: present}
	default:
		g.edges[edge] = present
	}
}

// opOrder lets an ID be removed and added in one Delta, and gives no edge an unknown end.
var opOrder = [...]int{
	lazily.OpEdgeRemove: 0, lazily.OpNodeRemove: 1, lazily.OpNodeAdd: 2, lazily.OpEdgeAdd: 3,
	lazily.OpCellSet: 4, lazily.OpSlotValue: 5, lazily.OpInvalidate: 6,
}

func (g *Graph) publish() {
	var ops []lazily.Op
	for _, n := range g.touched {
		if op := n.news(); op.Type != 0 && len(g.subscribers) > 0 {
			ops = append(ops, op)
		}
		n.isTouched = false
	}
	for edge, present := range g.edges {
		if present {
			ops = append(ops, lazily.EdgeAdd(edge[0].id, edge[1].id))
		} else {
			ops = append(ops, lazily.EdgeRemove(edge[0].id, edge[1].id))
		}
	}
	if g.touched, g.edges = recycle(g.touched), nil; len(ops) == 0 || len(g.subscribers) == 0 {
		return
	}
	slices.SortFunc(ops, func(a, b lazily.Op) int {
		return cmp.Or(cmp.Compare(opOrder[a.Type], opOrder[b.Type]), cmp.Compare(a.Node.ID, b.Node.ID), compareEdges(a.Edge, b.Edge))
	})
	g.epoch++
	delta := &lazily.Delta{BaseEpoch: g.epoch - 1, Epoch: g.epoch, Ops: ops}
	for _, publish := range g.subscribers {
		(*publish)(delta)
	}
}

func compareEdges(a, b lazily.Edge) int {
	return cmp.Or(cmp.Compare(a.Dependent, b.Dependent), cmp.Compare(a.Dependency, b.Dependency))
}

// news returns the one op that brings replicas up to date, or a zero one, and notes it as sent.
func (n *node) news() lazily.Op {
	was := n.published
	if n.disposed {
		if n.known = false; was.known {
			return lazily.NodeRemove(n.id)
		}
		return lazily.Op{}
	}
	n.known, n.stale = true, n.marked
	if !n.stale && n.sentVersion != n.version {
		n.sent, n.sentVersion = n.encoded(), n.version
	}
	switch now := n.wire(); {
	case !was.known:
		return lazily.NodeAdd(now)
	case n.stale && was.stale:
	case n.stale:
		return lazily.Invalidate(n.id)
	case !now.Value.Opaque && !was.stale && !was.sent.Opaque && bytes.Equal(now.Value.Payload, was.sent.Payload):
	case !now.Value.Opaque && n.kind == kindCell:
		return lazily.CellSet(n.id, now.Value)
	case !now.Value.Opaque:
		return lazily.SlotValue(n.id, now.Value)
	case n.encode != nil && (was.stale || !was.sent.Opaque):
		// It has failed. No other op takes a value away, and a signal may not be invalidated.
		return lazily.NodeAdd(now)
	case n.encode == nil && n.kind != kindSignal && !was.stale && n.version != was.sentVersion:
		return lazily.Invalidate(n.id) // all that can be said of a change to an opaque value
	}
	return lazily.Op{}
}

func (n *node) encoded() lazily.Value {
	if n.encode == nil || n.err != nil {
		return lazily.Value{Opaque: true}
	}
	var payload []byte
	if err := guard(func() (err error) {
		payload, err = n.encode()
		return err
	}); err != nil {
		_ = n.g.report(n.id, err)
		return lazily.Value{Opaque: true}
	}
	return lazily.Payload(payload)
}

// wire has no value for a stale node, since a Snapshot could not say that it is.
func (n *node) wire() lazily.Node {
	if n.stale {
		return lazily.Node{ID: n.id, TypeTag: n.tag, Key: n.key, Value: lazily.Value{Opaque: true}}
	}
	return lazily.Node{ID: n.id, TypeTag: n.tag, Key: n.key, Value: n.sent}
}

func guard(f func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = panicked(v)
		}
	}()
	return f()
}
