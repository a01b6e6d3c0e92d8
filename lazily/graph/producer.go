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
	g.Batch(func(*Batch) {
		g.mirror()
		g.subscribers = append(g.subscribers, &publish)
	})
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.subscribers = slices.DeleteFunc(g.subscribers, func(p *func(*lazily.Delta)) bool { return p == &publish })
		g.mirrored = len(g.subscribers) > 0
	}
}

// mirror catches up on all that was not published, as one epoch.
func (g *Graph) mirror() {
	if g.mirrored {
		return
	}
	if g.mirrored = true; !g.behind {
		return
	}
	for _, n := range g.nodes {
		if n.touch(); n.marked {
			g.marked = append(g.marked, n)
		}
	}
	g.flush()
	g.behind = false
	g.epoch++
}

// Snapshot implements [lazily.Producer]. Its roots are the cells. A slot that has
// failed, or is out of date, is opaque in it.
func (g *Graph) Snapshot() *lazily.Snapshot {
	s := new(lazily.Snapshot)
	g.Batch(func(*Batch) {
		g.mirror()
		s.Epoch, s.Nodes = g.epoch, slices.Grow(s.Nodes, len(g.nodes))
		for _, n := range g.nodes {
			n.addTo(s)
		}
		g.mirrored = len(g.subscribers) > 0
	})
	slices.SortFunc(s.Nodes, func(a, b lazily.Node) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(s.Edges, compareEdges)
	slices.Sort(s.Roots)
	return s
}

func (n *node) addTo(s *lazily.Snapshot) {
	if n.kind == kindEffect {
		return
	}
	if s.Nodes = append(s.Nodes, n.wire()); n.kind == kindCell {
		s.Roots = append(s.Roots, n.id)
	}
	for _, d := range n.deps {
		if !d.disposed {
			s.Edges = append(s.Edges, lazily.Edge{Dependent: n.id, Dependency: d.id})
		}
	}
}

// Write implements [lazily.Producer]. It refuses a value that the cell's Type does not decode.
func (g *Graph) Write(_ context.Context, cells []lazily.Node) (refused []lazily.Refusal) {
	g.Batch(func(*Batch) {
		for _, cell := range cells {
			err := lazily.ErrNotCell
			if n := g.nodes[cell.ID]; n != nil && n.write != nil {
				err = guard(func() error { return n.write(cell.Value.Payload) })
			}
			if err != nil {
				refused = append(refused, lazily.Refusal{Node: cell.ID, Err: err})
			}
		}
	})
	return refused
}
