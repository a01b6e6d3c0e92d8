package graph

import (
	"slices"
	"sync/atomic"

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
	g         *Graph
	id        lazily.NodeID // This is the ID that the node got when it joined, or 0.
	movedID   atomic.Uint64 // This is the ID of an effect that has had to give that up.
	born      uint64        // This is the clock when the node was made.
	handle    any           // This is the *Cell or the *Slot that the node is part of.
	owner     owner         // This is nil unless the node is an entry of a collection.
	callOrder *callOrder    // This is nil until the node uses After.
	// compute stores a new value, and reports whether it differs. It is nil for a cell.
	compute func(*Tracker) (changed bool, err error)

	// These are the node's edges.
	deps       []dependency // They are in the order in which the last run read them.
	dependents map[*node]struct{}
	lastRead   uint64 // This is the number of the last run that read the node.
	// All dependents are marked for as long as this equals the graph's unmarks.
	dependentsMarkedAt uint64

	// These are the outcome of the last run, or of the last write to a cell.
	version  uint64 // It is 0 before the first, and is renewed when readers have to run again.
	err      error
	lastPass uint64 // This is the pass in which the node last ran.

	kind        kind
	hidden      bool // The node is a cell of this package's own, with no ID, and is not published.
	lostInput   bool // Since its last success, the node has lost the edge to something that it read.
	awaitsRetry bool // The node is in the graph's retries.
	quiet       bool // The run is a retry that no input has asked for.
	marked      bool // The node may be out of date.
	running     bool // The node is being refreshed, so a read of it is a cycle.
	disposed    bool

	wireState
}

// An owner is told what happens to a cell. g.mu is held for each method.
type owner interface {
	cellChanged()
	cellDisposed()
	cellRestored()
}

// A dependency is a node that a run has read.
type dependency struct {
	*node
	versionRead uint64
}

// changed reports whether the dependency has failed, or differs from what was read.
func (d dependency) changed() bool { return d.err != nil || d.version != d.versionRead }

// ID returns the ID that peers and grants know the node by. It is 0, which no node
// has, if the node could not join the graph.
func (n *node) ID() lazily.NodeID {
	if moved := n.movedID.Load(); moved != 0 {
		return lazily.NodeID(moved)
	}
	return n.id
}

// Dispose removes the node from the graph and from replicas. Reading it then fails with
// [ErrDisposed], and so does whatever still depends on it. A second call does nothing.
func (n *node) Dispose(s Scope) {
	n.inBatch(s, n.dispose)
}

func (n *node) dispose() {
	if n.disposed {
		return
	}
	if n.g.undoable {
		n.saveMembership()
	}
	n.markDependents()
	for dependent := range n.dependents {
		dependent.unlink(n)
	}
	n.setDeps(nil)

	n.disposed = true
	n.compute = nil
	n.err = n.newError(ErrDisposed)
	n.g.unregisterLocked(n)
	if n.owner != nil {
		n.owner.cellDisposed()
	}
}

// inBatch calls f in a batch of s, and so with the graph locked.
func (n *node) inBatch(s Scope, f func()) {
	inScope(s, func(g *Graph) {
		if g != n.g {
			panic("graph: a node is used with another graph")
		}
		f()
	})
}

// isPublished reports whether replicas get to know of the node.
func (n *node) isPublished() bool { return n.kind != kindEffect && !n.hidden }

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
	if n.dependentsMarkedAt == g.unmarks {
		return // A batch that sets a cell many times walks its readers once.
	}
	n.dependentsMarkedAt = g.unmarks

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
	if _, linked := dep.dependents[n]; linked || dep.disposed {
		return
	}
	dep.dependentsMarkedAt = 0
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
