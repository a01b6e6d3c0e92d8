package graph

import (
	"slices"

	"github.com/triwire/triwire/lazily"
)

// A kind says which function made a node, and so when the node computes.
type kind uint8

const (
	kindCell kind = iota
	kindSlot
	kindMemo
	kindSignal
	kindEffect
)

// A node is what cells, slots and effects have in common.
//
// A change marks every node that depends on it, and computes nothing. A marked node is
// refreshed when it is wanted: it computes again only if the version of something
// that it read has changed. What depends on a marked node is marked, and what
// depends on a failed one has failed.
//
// g.mu must be held for each unexported method of a node, except inBatch.
type node struct {
	g    *Graph
	id   lazily.NodeID
	kind kind
	// compute stores a new value, and reports whether it differs. It is nil for a cell.
	compute func(*Tracker) (changed bool, err error)

	// These are the node's edges.
	deps       []dependency // They are in the order in which the last run read them.
	dependents map[*node]struct{}
	lastRead   uint64 // This is the number of the last run that read the node.

	// These are the outcome of the last run, or of the last write to a cell.
	version  uint64 // It is 0 before the first, and is renewed when readers have to run again.
	err      error
	lastPass uint64 // This is the pass in which the node last ran.

	marked   bool // The node may be out of date.
	running  bool // The node is being refreshed, so a read of it is a cycle.
	disposed bool

	wireState
}

// A dependency is a node that a run has read.
type dependency struct {
	*node
	versionRead uint64
}

// changed reports whether the dependency has failed, or differs from what was read.
func (d dependency) changed() bool { return d.err != nil || d.version != d.versionRead }

// ID returns the ID that peers and grants know the node by.
func (n *node) ID() lazily.NodeID { return n.id }

// Dispose removes the node from the graph and from replicas. Reading it then fails with
// [ErrDisposed], and so does whatever still depends on it. A second call does nothing.
func (n *node) Dispose(s Scope) {
	n.inBatch(s, n.dispose)
}

func (n *node) dispose() {
	if n.disposed {
		return
	}
	n.markDependents()
	for dependent := range n.dependents {
		dependent.unlink(n)
	}
	n.setDeps(nil)

	n.disposed = true
	n.compute = nil
	n.err = &Error{Node: n.id, Err: ErrDisposed}
	delete(n.g.nodes, n.id)
	n.touch()
}

// inBatch calls f in a batch of s, and so with the graph locked.
func (n *node) inBatch(s Scope, f func()) {
	s.Batch(func(b *Batch) {
		if b.g != n.g {
			panic("graph: a node is used with another graph")
		}
		f()
	})
}

// hasValue reports whether the node has run, and its last run succeeded.
func (n *node) hasValue() bool { return n.version != 0 && n.err == nil }

// mark notes that the node may be out of date, and queues it for the end of the batch.
func (n *node) mark() {
	n.marked = true
	n.g.marked = append(n.g.marked, n)
}

// markDependents marks every node that depends on n, directly or not. The graph's list
// of marked nodes is the queue of a breadth-first walk, so a long chain takes no stack.
func (n *node) markDependents() {
	g := n.g
	next := len(g.marked)
	n.markDirectDependents()
	for ; next < len(g.marked); next++ {
		g.marked[next].markDirectDependents()
	}
}

func (n *node) markDirectDependents() {
	for dependent := range n.dependents {
		if !dependent.marked && !dependent.running {
			dependent.mark()
		}
	}
}

// setDeps replaces the node's dependencies, and updates the edges to match.
func (n *node) setDeps(deps []dependency) {
	sameNode := func(a, b dependency) bool { return a.node == b.node }
	if slices.EqualFunc(n.deps, deps, sameNode) {
		n.deps = deps
		return
	}

	// A nested run overwrites lastRead, so a Tracker may have listed a node twice.
	// A fresh stamp finds those repeats, and then the old dependencies that are gone.
	stamp := n.g.tickLocked()
	distinct := deps[:0]
	for _, d := range deps {
		if d.lastRead != stamp {
			d.lastRead = stamp
			distinct = append(distinct, d)
		}
	}

	for _, d := range n.deps {
		if d.lastRead != stamp {
			n.unlink(d.node)
		}
	}
	for _, d := range distinct {
		n.link(d.node)
	}
	n.deps = distinct
}

// link adds the edge from n to dep, unless it is there.
func (n *node) link(dep *node) {
	if _, linked := dep.dependents[n]; linked {
		return
	}
	if dep.dependents == nil {
		dep.dependents = make(map[*node]struct{})
	}
	dep.dependents[n] = struct{}{}
	n.touchEdge(dep, true)
}

// unlink removes the edge from n to dep, if it is there.
func (n *node) unlink(dep *node) {
	if _, linked := dep.dependents[n]; !linked {
		return
	}
	delete(dep.dependents, n)
	n.touchEdge(dep, false)
}
