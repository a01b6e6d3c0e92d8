package lazily

import (
	"cmp"
	"slices"
)

// A mirror is a graph that ops can change at a cost that follows the op, not
// the size of the graph. No op can fail on a mirror.
type mirror struct {
	nodes map[NodeID]*mirroredNode
	// edges has each edge under both of its ends, which need not be nodes.
	edges map[NodeID]map[Edge]struct{}

	// roots stays as the Snapshot had it, to keep the order. Only isRoot loses a root that is removed.
	roots  []NodeID
	isRoot map[NodeID]bool

	keys *lazyKeys // This is nil in the zero mirror.

	// diffs are told of every change.
	diffs []*diff
}

// A mirroredNode is replaced and never changed, so a diff can hold on to one.
type mirroredNode struct {
	Node
	stale bool
}

// newMirror returns a mirror that shares no memory with s.
func newMirror(s *Snapshot) mirror {
	m := mirror{
		nodes:  make(map[NodeID]*mirroredNode, len(s.Nodes)),
		edges:  make(map[NodeID]map[Edge]struct{}),
		roots:  slices.Clone(s.Roots),
		isRoot: make(map[NodeID]bool, len(s.Roots)),
		keys:   new(lazyKeys),
	}
	for _, n := range s.Nodes {
		m.addNode(n)
	}
	for _, e := range s.Edges {
		m.addEdge(e)
	}
	for _, id := range s.Roots {
		m.isRoot[id] = true
	}
	return m
}

// replace makes s the graph, and tells the diffs how s differs from the old one.
func (m *mirror) replace(s *Snapshot) {
	next := newMirror(s)
	for _, d := range m.diffs {
		d.between(m, &next)
	}
	next.diffs = m.diffs
	*m = next
}

// apply makes the change of one op. It skips an op that names an unknown node.
func (m *mirror) apply(op *Op) {
	id := op.Node.ID
	switch op.Type {
	case OpCellSet, OpSlotValue:
		if old := m.nodes[id]; old != nil {
			n := old.Node
			n.Value = op.Node.Value
			m.addNode(n)
		}
	case OpInvalidate:
		if old := m.nodes[id]; old != nil {
			m.setNode(id, &mirroredNode{Node: old.Node, stale: true})
		}
	case OpNodeAdd:
		m.addNode(op.Node)
	case OpNodeRemove:
		m.removeNode(id)
	case OpEdgeAdd:
		m.addEdge(op.Edge)
	case OpEdgeRemove:
		m.removeEdge(op.Edge)
	}
}

// addNode stores a copy of n, in place of any node with its ID.
func (m *mirror) addNode(n Node) {
	n.Value = n.Value.clone()
	m.setNode(n.ID, &mirroredNode{Node: n})
}

// removeNode removes a node with its edges.
func (m *mirror) removeNode(id NodeID) {
	m.setNode(id, nil)
	delete(m.isRoot, id)
	for e := range m.edges[id] {
		m.removeEdge(e)
	}
}

// setNode stores n under id, or deletes the entry if n is nil, and tells the diffs.
func (m *mirror) setNode(id NodeID, n *mirroredNode) {
	for _, d := range m.diffs {
		d.recordNode(id, m.nodes[id], n)
	}
	m.reindex(id, n)
	if n == nil {
		delete(m.nodes, id)
	} else {
		m.nodes[id] = n
	}
}

func (m *mirror) hasEdge(e Edge) bool {
	_, ok := m.edges[e.Dependent][e]
	return ok
}

func (m *mirror) addEdge(e Edge) {
	if m.hasEdge(e) {
		return
	}
	for _, d := range m.diffs {
		d.recordEdge(e, true)
	}
	for _, end := range [...]NodeID{e.Dependent, e.Dependency} {
		if m.edges[end] == nil {
			m.edges[end] = make(map[Edge]struct{})
		}
		m.edges[end][e] = struct{}{}
	}
}

func (m *mirror) removeEdge(e Edge) {
	if !m.hasEdge(e) {
		return
	}
	for _, d := range m.diffs {
		d.recordEdge(e, false)
	}
	for _, end := range [...]NodeID{e.Dependent, e.Dependency} {
		delete(m.edges[end], e)
		if len(m.edges[end]) == 0 {
			delete(m.edges, end)
		}
	}
}

// eachEdge iterates over the edges in no order, and gives each one once.
func (m *mirror) eachEdge(yield func(Edge) bool) {
	for end, edges := range m.edges {
		for e := range edges {
			if e.Dependent != end {
				continue // The edge is also under its other end.
			}
			if !yield(e) {
				return
			}
		}
	}
}

// A staleValues says what a Snapshot of a mirror has for a stale node.
type staleValues int

const (
	keepStale staleValues = iota // The node has its last value.
	hideStale                    // The node is opaque.
)

// unsortedSnapshot returns the graph with its nodes and edges in no order. Sorting is
// left to the caller, which may want to release a lock first.
func (m *mirror) unsortedSnapshot(epoch uint64, stale staleValues) *Snapshot {
	s := &Snapshot{
		Epoch: epoch,
		Edges: slices.Collect(m.eachEdge),
		Roots: keep(m.roots, func(id NodeID) bool { return m.isRoot[id] }),
	}
	s.Nodes = slices.Grow(s.Nodes, len(m.nodes))
	for _, n := range m.nodes {
		node := n.Node
		if n.stale && stale == hideStale {
			node.Value = Value{Opaque: true}
		}
		s.Nodes = append(s.Nodes, node)
	}
	return s
}

// sort puts the nodes and edges of s in the order of their IDs.
func (s *Snapshot) sort() {
	slices.SortFunc(s.Nodes, compareNodes)
	slices.SortFunc(s.Edges, compareEdges)
}

func compareNodes(a, b Node) int { return cmp.Compare(a.ID, b.ID) }

func compareEdges(a, b Edge) int {
	return cmp.Or(cmp.Compare(a.Dependent, b.Dependent), cmp.Compare(a.Dependency, b.Dependency))
}
