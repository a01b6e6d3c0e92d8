package lazily

import (
	"cmp"
	"slices"
)

// Self implements [PartialProducer].
func (s *State) Self() Producer { return s }

// SnapshotOf implements [PartialProducer].
func (s *State) SnapshotOf(ids []NodeID, prefixes []string) *Snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()

	selected := selectNodes(s.graph.keyIndex(), ids, prefixes)
	snapshot := &Snapshot{Epoch: s.epoch}
	for id := range selected {
		s.addNodeLocked(snapshot, id)
		s.addEdgesLocked(snapshot, id, selected)
	}
	snapshot.sort()
	slices.SortFunc(snapshot.Roots, func(a, b NodeID) int { return cmp.Compare(s.cells[a], s.cells[b]) })
	return snapshot
}

// addNodeLocked adds a node to a Snapshot, if the node exists.
func (s *State) addNodeLocked(snapshot *Snapshot, id NodeID) {
	n := s.graph.nodes[id]
	if n == nil {
		return
	}
	node := n.Node
	if n.stale {
		node.Value = Value{Opaque: true}
	}
	snapshot.Nodes = append(snapshot.Nodes, node)
	if s.isCellLocked(id) {
		snapshot.Roots = append(snapshot.Roots, id)
	}
}

// addEdgesLocked adds the edges from a node to those of its dependencies that are selected.
func (s *State) addEdgesLocked(snapshot *Snapshot, id NodeID, selected map[NodeID]bool) {
	edges := s.graph.edges[id]
	if len(edges) <= len(selected) {
		for e := range edges {
			if e.Dependent == id && selected[e.Dependency] {
				snapshot.Edges = append(snapshot.Edges, e)
			}
		}
		return
	}

	// A node that every tenant depends on has far more edges than one tenant has nodes.
	for dependency := range selected {
		if e := (Edge{Dependent: id, Dependency: dependency}); s.graph.hasEdge(e) {
			snapshot.Edges = append(snapshot.Edges, e)
		}
	}
}
