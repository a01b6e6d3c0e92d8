package lazily

import (
	"cmp"
	"slices"
)

// A mirror is a graph that ops can change at a cost that follows the op, not
// the size of the graph. No op can fail on it.
type mirror struct {
	nodes map[NodeID]*mirrored
	// edges has each edge under both of its ends, which need not be nodes.
	edges map[NodeID]map[Edge]struct{}
	// roots stays as it was sent; isRoot loses those removed since.
	roots  []NodeID
	isRoot map[NodeID]bool
	// diffs are told of every change.
	diffs []*diff
}

// A mirrored node is replaced and never changed, so a diff can hold on to it.
type mirrored struct {
	Node
	stale bool
}

func newMirror(s *Snapshot) mirror {
	m := mirror{
		nodes:  make(map[NodeID]*mirrored, len(s.Nodes)),
		edges:  make(map[NodeID]map[Edge]struct{}),
		roots:  slices.Clone(s.Roots),
		isRoot: make(map[NodeID]bool, len(s.Roots)),
	}
	for _, n := range s.Nodes {
		m.addNode(n)
	}
	for _, e := range s.Edges {
		m.setEdge(e, true)
	}
	for _, id := range s.Roots {
		m.isRoot[id] = true
	}
	return m
}

func (m *mirror) replace(s *Snapshot) {
	next := newMirror(s)
	for _, d := range m.diffs {
		d.between(m, &next)
	}
	next.diffs = m.diffs
	*m = next
}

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
			m.setNode(id, &mirrored{Node: old.Node, stale: true})
		}
	case OpNodeAdd:
		m.addNode(op.Node)
	case OpNodeRemove:
		m.setNode(id, nil)
		delete(m.isRoot, id)
		for e := range m.edges[id] {
			m.setEdge(e, false)
		}
	case OpEdgeAdd, OpEdgeRemove:
		m.setEdge(op.Edge, op.Type == OpEdgeAdd)
	}
}

func (m *mirror) addNode(n Node) {
	n.Value = n.Value.clone()
	m.setNode(n.ID, &mirrored{Node: n})
}

func (m *mirror) setNode(id NodeID, n *mirrored) {
	for _, d := range m.diffs {
		d.node(id, m.nodes[id], n)
	}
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

func (m *mirror) setEdge(e Edge, present bool) {
	if m.hasEdge(e) == present {
		return
	}
	for _, d := range m.diffs {
		d.edge(e, present)
	}
	for _, end := range [...]NodeID{e.Dependent, e.Dependency} {
		switch {
		case !present:
			if delete(m.edges[end], e); len(m.edges[end]) == 0 {
				delete(m.edges, end)
			}
		case m.edges[end] == nil:
			m.edges[end] = map[Edge]struct{}{e: {}}
		default:
			m.edges[end][e] = struct{}{}
		}
	}
}

func (m *mirror) eachEdge(yield func(Edge) bool) {
	for end, edges := range m.edges {
		for e := range edges {
			if e.Dependent == end && !yield(e) {
				return
			}
		}
	}
}

// unsorted leaves the sorting to its caller, who may want to drop a lock first.
func (m *mirror) unsorted(epoch uint64, hideStale bool) *Snapshot {
	s := &Snapshot{Epoch: epoch, Nodes: slices.Grow([]Node(nil), len(m.nodes)), Edges: slices.Collect(m.eachEdge)}
	for _, n := range m.nodes {
		if s.Nodes = append(s.Nodes, n.Node); n.stale && hideStale {
			s.Nodes[len(s.Nodes)-1].Value = Value{Opaque: true}
		}
	}
	s.Roots = keep(m.roots, func(id NodeID) bool { return m.isRoot[id] })
	return s
}

func (s *Snapshot) sorted() *Snapshot {
	slices.SortFunc(s.Nodes, compareNodes)
	slices.SortFunc(s.Edges, compareEdges)
	return s
}

func compareNodes(a, b Node) int { return cmp.Compare(a.ID, b.ID) }

func compareEdges(a, b Edge) int {
	return cmp.Or(cmp.Compare(a.Dependent, b.Dependent), cmp.Compare(a.Dependency, b.Dependency))
}
