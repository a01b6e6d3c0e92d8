package graph

import (
	"cmp"
	"context"
	"slices"

	"github.com/triwire/triwire/lazily"
)

// Subscribe implements [lazily.Producer]. The graph is published while it has a
// subscriber, and only then encodes values, or computes those that nothing here reads.
func (g *Graph) Subscribe(publish func(*lazily.Delta)) (cancel func()) {
	sub := &subscriber{publish: publish}
	g.lockFor("Subscribe")
	g.runBatchAndUnlock(func() {
		g.startPublishingLocked()
		g.subscribers = append(g.subscribers, sub)
	})

	return func() {
		g.lockFor("the cancel function of Subscribe")
		defer g.mu.Unlock()
		g.subscribers = slices.DeleteFunc(g.subscribers, func(s *subscriber) bool { return s == sub })
		g.publishing = len(g.subscribers) > 0
	}
}

// startPublishingLocked catches up, as one epoch, on all that changed while the graph
// was not published.
func (g *Graph) startPublishingLocked() {
	if g.publishing {
		return
	}
	g.publishing = true
	if !g.behind {
		return
	}

	for _, n := range g.nodes {
		n.touch()
		if n.marked {
			g.marked = append(g.marked, n) // Publishing may have made the node eager.
		}
	}
	g.flushLocked()
	g.behind = false
	g.epoch++
}

// Snapshot implements [lazily.Producer]. Its roots are the cells. A slot that has
// failed, or is out of date, is opaque in it.
func (g *Graph) Snapshot() *lazily.Snapshot {
	return g.snapshot("Snapshot", func(s *lazily.Snapshot) {
		s.Nodes = slices.Grow(s.Nodes, len(g.nodes))
		for _, n := range g.nodes {
			n.addTo(s)
		}
	})
}

// SnapshotOf implements [lazily.PartialProducer].
func (g *Graph) SnapshotOf(ids []lazily.NodeID, prefixes []string) *lazily.Snapshot {
	return g.snapshot("SnapshotOf", func(s *lazily.Snapshot) {
		added := make(map[*node]bool)
		add := func(n *node) {
			if n != nil && !added[n] {
				added[n] = true
				n.addTo(s)
			}
		}

		for _, id := range ids {
			add(g.nodes[id])
		}
		for _, prefix := range prefixes {
			for n := range g.keys.Under(prefix) {
				add(n)
			}
		}
	})
}

// Self returns g, as [lazily.PartialProducer] and [lazily.Editor] ask.
func (g *Graph) Self() lazily.Producer { return g }

// snapshot returns a Snapshot of the nodes that fill adds to it, with the graph locked.
func (g *Graph) snapshot(method string, fill func(*lazily.Snapshot)) *lazily.Snapshot {
	s := new(lazily.Snapshot)
	g.lockFor(method)
	g.runBatchAndUnlock(func() {
		g.startPublishingLocked()
		s.Epoch = g.epoch
		fill(s)
		g.publishing = len(g.subscribers) > 0
	})

	slices.SortFunc(s.Nodes, func(a, b lazily.Node) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(s.Edges, compareEdges)
	slices.Sort(s.Roots)
	return s
}

// addTo adds the node to a Snapshot, with the edges to its dependencies. g.mu must be held.
func (n *node) addTo(s *lazily.Snapshot) {
	if n.kind == kindEffect {
		return
	}
	s.Nodes = append(s.Nodes, n.wireNode())
	if n.kind == kindCell {
		s.Roots = append(s.Roots, n.id)
	}
	for _, d := range n.deps {
		if !d.disposed && d.isPublished() {
			s.Edges = append(s.Edges, lazily.Edge{Dependent: n.id, Dependency: d.id})
		}
	}
}

// Write implements [lazily.Producer]. It refuses a value that the cell's Type does not decode,
// or its [NodeOptions.Check] refuses. Both may use the Graph, to check the value against others.
func (g *Graph) Write(ctx context.Context, cells []lazily.Node) (refused []lazily.Refusal) {
	g.lockFor("Write")
	g.runBatchAndUnlock(func() {
		for _, cell := range cells {
			err := g.tryLocked(func() error { return g.writeLocked(ctx, cell) })
			if err != nil {
				refused = append(refused, lazily.Refusal{Node: cell.ID, Err: err})
			}
		}
	})
	return refused
}

// writeLocked sets one cell. If that has a Key, it was granted by that key.
func (g *Graph) writeLocked(ctx context.Context, cell lazily.Node) error {
	n := g.nodes[cell.ID]
	if n == nil || n.write == nil {
		return lazily.ErrNotCell
	}
	if cell.Key != "" && cell.Key != n.key {
		return lazily.ErrDenied
	}
	return callGuarded("Type.Decode, NodeOptions.Check or NodeOptions.Equal", func() error {
		return n.write(ctx, cell.Value.Payload)
	})
}
