package lazily

import "slices"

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

// A diff sums up what happens to a mirror. A change that is undone drops out, so a
// diff is never larger than the two graphs that it lies between. The zero value is empty.
type diff struct {
	nodes map[NodeID]transition
	edges map[Edge]bool // An edge is true if it was added, and false if it was removed.
}

// A transition has a node before and after a diff. Nil means that the node is absent.
type transition struct {
	from, to *mirroredNode
}

func (d *diff) empty() bool { return len(d.nodes) == 0 && len(d.edges) == 0 }

// recordNode notes that a node was added, changed or removed.
func (d *diff) recordNode(id NodeID, from, to *mirroredNode) {
	if earlier, ok := d.nodes[id]; ok {
		from = earlier.from
	}
	if sameNode(from, to) {
		delete(d.nodes, id)
		return
	}
	if d.nodes == nil {
		d.nodes = make(map[NodeID]transition)
	}
	d.nodes[id] = transition{from: from, to: to}
}

// sameNode reports whether an observer could not tell a from b. Either may be nil.
func sameNode(a, b *mirroredNode) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.stale == b.stale && a.sameContent(b)
}

// sameContent reports whether two versions of a node have the same tag, key and value.
func (n *mirroredNode) sameContent(other *mirroredNode) bool {
	return n.TypeTag == other.TypeTag && n.Key == other.Key && n.Value.equal(&other.Value)
}

// recordEdge notes that an edge was added or removed.
func (d *diff) recordEdge(e Edge, added bool) {
	// An edge is added and removed by turns, so a second change undoes the first.
	if _, ok := d.edges[e]; ok {
		delete(d.edges, e)
		return
	}
	if d.edges == nil {
		d.edges = make(map[Edge]bool)
	}
	d.edges[e] = added
}

// between records the changes that lead from one whole graph to another.
func (d *diff) between(from, to *mirror) {
	for id, n := range from.nodes {
		d.recordNode(id, n, to.nodes[id])
	}
	for id, n := range to.nodes {
		if from.nodes[id] == nil {
			d.recordNode(id, nil, n)
		}
	}

	for e := range from.eachEdge {
		if !to.hasEdge(e) {
			d.recordEdge(e, false)
		}
	}
	for e := range to.eachEdge {
		if !from.hasEdge(e) {
			d.recordEdge(e, true)
		}
	}
}

// change returns the diff in the form that an observer gets.
func (d *diff) change(epoch uint64, live bool) Change {
	c := Change{Epoch: epoch, Live: live}
	for _, t := range d.nodes {
		c.addTransition(t)
	}
	for e, added := range d.edges {
		if added {
			c.AddedEdges = append(c.AddedEdges, e)
		} else {
			c.RemovedEdges = append(c.RemovedEdges, e)
		}
	}

	slices.SortFunc(c.Added, compareNodes)
	slices.SortFunc(c.Changed, compareNodes)
	slices.SortFunc(c.Removed, compareNodes)
	slices.Sort(c.Stale)
	slices.SortFunc(c.AddedEdges, compareEdges)
	slices.SortFunc(c.RemovedEdges, compareEdges)
	return c
}

// addTransition puts one node in each list that it belongs in.
func (c *Change) addTransition(t transition) {
	if t.to == nil {
		c.Removed = append(c.Removed, t.from.Node)
		return
	}
	if t.to.stale {
		c.Stale = append(c.Stale, t.to.ID)
	}
	if t.from == nil {
		c.Added = append(c.Added, t.to.Node)
		return
	}
	onlyInvalidated := t.to.stale && t.from.sameContent(t.to)
	if !onlyInvalidated {
		c.Changed = append(c.Changed, t.to.Node)
	}
}
