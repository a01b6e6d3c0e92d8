package lazily

import (
	"cmp"
	"maps"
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
}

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
		m.addEdge(e)
	}
	for _, id := range s.Roots {
		m.isRoot[id] = true
	}
	return m
}

func (m *mirror) apply(op *Op) {
	switch op.Type {
	case OpCellSet, OpSlotValue:
		if n := m.nodes[op.Node.ID]; n != nil {
			n.Value, n.stale = op.Node.Value.clone(), false
		}
	case OpInvalidate:
		if n := m.nodes[op.Node.ID]; n != nil {
			n.stale = true
		}
	case OpNodeAdd:
		m.addNode(op.Node)
	case OpNodeRemove:
		delete(m.nodes, op.Node.ID)
		delete(m.isRoot, op.Node.ID)
		for e := range m.edges[op.Node.ID] {
			m.removeEdge(e)
		}
	case OpEdgeAdd:
		m.addEdge(op.Edge)
	case OpEdgeRemove:
		m.removeEdge(op.Edge)
	}
}

func (m *mirror) addNode(n Node) {
	n.Value = n.Value.clone()
	m.nodes[n.ID] = &mirrored{Node: n}
}

func (m *mirror) addEdge(e Edge) {
	for _, end := range [...]NodeID{e.Dependent, e.Dependency} {
		if m.edges[end] == nil {
			m.edges[end] = make(map[Edge]struct{})
		}
		m.edges[end][e] = struct{}{}
	}
}

func (m *mirror) removeEdge(e Edge) {
	for _, end := range [...]NodeID{e.Dependent, e.Dependency} {
		if delete(m.edges[end], e); len(m.edges[end]) == 0 {
			delete(m.edges, end)
		}
	}
}

func (m *mirror) snapshot(epoch uint64) *Snapshot {
	s := &Snapshot{Epoch: epoch}
	for _, id := range slices.Sorted(maps.Keys(m.nodes)) {
		s.Nodes = append(s.Nodes, m.nodes[id].Node)
	}
	for end, edges := range m.edges {
		for e := range edges {
			if e.Dependent == end {
				s.Edges = append(s.Edges, e)
			}
		}
	}
	slices.SortFunc(s.Edges, func(a, b Edge) int {
		return cmp.Or(cmp.Compare(a.Dependent, b.Dependent), cmp.Compare(a.Dependency, b.Dependency))
	})
	for _, id := range m.roots {
		if m.isRoot[id] {
			s.Roots = append(s.Roots, id)
		}
	}
	return s
}
