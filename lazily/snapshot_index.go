package lazily

import (
	"slices"

	"github.com/triwire/triwire/lazily/internal/keytree"
)

// A snapshotIndex finds parts of a whole Snapshot, at a cost that follows the part.
// It stands in for a Producer that is no [PartialProducer].
type snapshotIndex struct {
	whole *Snapshot
	keys  keytree.Tree[NodeID]

	// These are positions in the lists of whole. An edge is under its dependent.
	nodes, edges, roots map[NodeID][]int
}

func newSnapshotIndex(whole *Snapshot) *snapshotIndex {
	x := &snapshotIndex{
		whole: whole,
		nodes: positionsByID(whole.Nodes, func(n Node) NodeID { return n.ID }),
		edges: positionsByID(whole.Edges, func(e Edge) NodeID { return e.Dependent }),
		roots: positionsByID(whole.Roots, func(id NodeID) NodeID { return id }),
	}
	for _, n := range whole.Nodes {
		if n.Key != "" {
			x.keys.Add(n.Key, n.ID)
		}
	}
	return x
}

func positionsByID[T any](items []T, idOf func(T) NodeID) map[NodeID][]int {
	positions := make(map[NodeID][]int, len(items))
	for i, item := range items {
		id := idOf(item)
		positions[id] = append(positions[id], i)
	}
	return positions
}

// snapshotOf is as [PartialProducer.SnapshotOf]. It keeps the order of the whole.
func (x *snapshotIndex) snapshotOf(ids []NodeID, prefixes []string) *Snapshot {
	selected := selectNodes(&x.keys, ids, prefixes)
	return &Snapshot{
		Epoch: x.whole.Epoch,
		Nodes: pick(x.whole.Nodes, x.nodes, selected),
		Edges: pick(x.whole.Edges, x.edges, selected),
		Roots: pick(x.whole.Roots, x.roots, selected),
	}
}

// selectNodes returns the set of ids, and of the nodes under the prefixes.
func selectNodes(keys *keytree.Tree[NodeID], ids []NodeID, prefixes []string) map[NodeID]bool {
	selected := make(map[NodeID]bool, len(ids))
	for _, id := range ids {
		selected[id] = true
	}
	for _, prefix := range prefixes {
		for id := range keys.Under(prefix) {
			selected[id] = true
		}
	}
	return selected
}

// pick returns the items of the selected nodes, in order.
func pick[T any](items []T, positions map[NodeID][]int, selected map[NodeID]bool) []T {
	var wanted []int
	for id := range selected {
		wanted = append(wanted, positions[id]...)
	}
	slices.Sort(wanted)

	picked := make([]T, len(wanted))
	for i, position := range wanted {
		picked[i] = items[position]
	}
	return picked
}
