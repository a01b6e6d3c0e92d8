package graph

import (
	"cmp"
	"slices"
)

// flush ends a batch: it refreshes what is eager, and publishes what has changed.
func (g *Graph) flush() {
	var lazy []*node
	for len(g.marked) > 0 { // a failed node that recovers marks others
		round := g.marked
		g.marked = nil
		slices.SortFunc(round, compareIDs)
		for _, n := range round {
			if n.eager() {
				_ = n.refresh() // it was reported where it arose
			} else if g.mirrored {
				lazy = append(lazy, n)
			}
		}
	}
	judge(lazy)
	g.publish()
}

func compareIDs(a, b *node) int { return cmp.Compare(a.id, b.id) }

// eager is true too of what a replica would otherwise never get, since it cannot ask.
// And only by computing a memo can its dependents be spared an Invalidate.
func (n *node) eager() bool {
	return n.kind >= kindSignal || n.g.mirrored && (n.kind == kindMemo || n.encode != nil && !n.onDemand)
}

// judge finds which of the newly marked nodes are really out of date, without
// computing any. The rest were marked only through a value that came out the same.
func judge(lazy []*node) {
	lazy = slices.DeleteFunc(lazy, func(n *node) bool { return !n.marked || n.disposed })
	for _, n := range lazy {
		n.marked = false
	}
	for _, n := range lazy {
		if !n.marked && (n.version == 0 || n.err != nil || slices.ContainsFunc(n.deps, dependency.changed)) {
			n.marked = true
			n.markDependents()
		}
	}
	for _, n := range lazy {
		if n.g.marked = nil; n.marked {
			n.touch()
		}
	}
}
