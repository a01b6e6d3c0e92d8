package lazily

import (
	"bytes"
	"slices"
)

// A Change is how a [Replica] differs from when its observer last heard.
// Each list is in the order of IDs, and its values must not be modified.
type Change struct {
	Epoch uint64
	// Live is false while the Replica is cut off, or waits for a Snapshot, and so may be behind.
	Live bool
	// Changed has nodes whose value, tag or key is new, or that are stale no longer.
	// Removed has nodes as the observer last saw them.
	Added, Changed, Removed []Node
	// Stale has nodes whose value is now out of date.
	Stale                    []NodeID
	AddedEdges, RemovedEdges []Edge
}

// A diff sums up what happens to a mirror. What is undone drops out, so it is
// never larger than the two graphs that it lies between.
type diff struct {
	nodes map[NodeID]transition
	edges map[Edge]bool // whether it is present now
}

type transition struct{ from, to *mirrored }

func (d *diff) empty() bool { return len(d.nodes)+len(d.edges) == 0 }

func (d *diff) node(id NodeID, from, to *mirrored) {
	if earlier, ok := d.nodes[id]; ok {
		from = earlier.from
	}
	switch {
	case from == to || from != nil && to != nil && from.stale == to.stale && from.equal(&to.Node):
		delete(d.nodes, id)
	case d.nodes == nil:
		d.nodes = map[NodeID]transition{id: {from, to}}
	default:
		d.nodes[id] = transition{from, to}
	}
}

func (n *Node) equal(o *Node) bool {
	a, b := n.Value, o.Value
	return n.TypeTag == o.TypeTag && n.Key == o.Key && a.Opaque == b.Opaque && bytes.Equal(a.Payload, b.Payload) &&
		(a.Blob == b.Blob || a.Blob != nil && b.Blob != nil && *a.Blob == *b.Blob)
}

func (d *diff) edge(e Edge, present bool) {
	switch _, undone := d.edges[e]; {
	case undone:
		delete(d.edges, e)
	case d.edges == nil:
		d.edges = map[Edge]bool{e: present}
	default:
		d.edges[e] = present
	}
}

func (d *diff) between(from, to *mirror) {
	for id, n := range from.nodes {
		d.node(id, n, to.nodes[id])
	}
	for id, n := range to.nodes {
		if from.nodes[id] == nil {
			d.node(id, nil, n)
		}
	}
	for e := range from.eachEdge {
		if !to.hasEdge(e) {
			d.edge(e, false)
		}
	}
	for e := range to.eachEdge {
		if !from.hasEdge(e) {
			d.edge(e, true)
		}
	}
}

func (d *diff) change(epoch uint64, live bool) Change {
	c := Change{Epoch: epoch, Live: live}
	for id, t := range d.nodes {
		switch {
		case t.to == nil:
			c.Removed = append(c.Removed, t.from.Node)
			continue
		case t.from == nil:
			c.Added = append(c.Added, t.to.Node)
		case !t.to.stale || !t.from.equal(&t.to.Node):
			c.Changed = append(c.Changed, t.to.Node)
		}
		if t.to.stale {
			c.Stale = append(c.Stale, id)
		}
	}
	for e, present := range d.edges {
		if present {
			c.AddedEdges = append(c.AddedEdges, e)
		} else {
			c.RemovedEdges = append(c.RemovedEdges, e)
		}
	}
	for _, nodes := range [...][]Node{c.Added, c.Changed, c.Removed} {
		slices.SortFunc(nodes, compareNodes)
	}
	slices.Sort(c.Stale)
	slices.SortFunc(c.AddedEdges, compareEdges)
	slices.SortFunc(c.RemovedEdges, compareEdges)
	return c
}
