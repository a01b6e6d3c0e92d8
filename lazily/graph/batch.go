package graph

import (
	"cmp"
	"slices"
)

// A Scope is where something is done: a [*Graph], which makes it a batch of its own, or a [*Batch].
type Scope interface {
	// Batch runs f as one batch, or as part of the current one.
	Batch(f func(b *Batch))
}

// A Batch is a set of changes that others see all at once. It lasts as long as the
// call that it was given to, and belongs to that goroutine.
type Batch struct {
	g *Graph // This is nil once the Batch has ended.
}

// Batch runs f, then the signals and effects that it concerns, and publishes one Delta if
// anything changed. If f panics, all that it did is undone first.
//
// Inside a batch, the Graph stands for that batch, and f becomes part of it.
func (g *Graph) Batch(f func(b *Batch)) {
	if acquired := g.lock(); !acquired {
		g.checkJoinLocked()
		g.currentBatchLocked().Batch(f)
		return
	}
	g.undoable = true
	g.runBatchAndUnlock(func() { f(g.currentBatchLocked()) })
}

// inScope calls f in a batch of s. If that is a batch of its own, only cells that f
// has set are restored after a panic, which spares a lone Get or Dispose the bookkeeping.
func inScope(s Scope, f func(*Graph)) {
	switch s := s.(type) {
	case *Graph:
		if acquired := s.lock(); acquired {
			s.runBatchAndUnlock(func() { f(s) })
		} else {
			s.checkJoinLocked()
			f(s)
		}
	case *Batch:
		f(s.graph())
	default:
		s.Batch(func(b *Batch) { f(b.graph()) })
	}
}

// runBatchAndUnlock runs f as a batch. g.mu must be held. The steps after f are
// deferred, since they have to happen even if f panics.
func (g *Graph) runBatchAndUnlock(f func()) {
	defer g.unlockAndCall()
	g.held.Call(func() {
		g.pass = g.tickLocked()
		returned := false
		defer func() { g.endBatchLocked(returned) }()

		f()
		returned = true
	})
}

// currentBatchLocked returns the Batch for the application to use, which most batches never need.
func (g *Graph) currentBatchLocked() *Batch {
	if g.batch == nil {
		g.batch = &Batch{g: g}
	}
	return g.batch
}

func (g *Graph) endBatchLocked(commit bool) {
	if g.batch != nil {
		g.batch.g = nil
		g.batch = nil
	}
	g.endChangesLocked(commit)
	if g.changed {
		g.changed = false
		g.retryLocked()
	}
	g.flushLocked()
}

// Batch runs f as part of b. If f panics, what it did is undone, even if b recovers and goes on.
func (b *Batch) Batch(f func(b *Batch)) {
	_ = b.graph().tryLocked(func() error {
		f(b)
		return nil
	})
}

// graph returns the batch's graph, and panics if the batch has ended.
func (b *Batch) graph() *Graph {
	if b.g == nil {
		panic("graph: a Batch is used after it has ended: give the Graph there, or the Batch of that moment")
	}
	return b.g
}

// flushLocked refreshes the marked nodes that are eager, and publishes what has changed.
func (g *Graph) flushLocked() {
	var lazy []*node

	// A failed node that recovers marks its dependents, which takes another round.
	for len(g.marked) > 0 {
		round := g.marked
		g.marked = nil
		slices.SortFunc(round, compareIDs)
		for _, n := range round {
			if n.isEager() {
				_ = n.refresh() // An error was reported where it arose.
			} else if g.publishing {
				lazy = append(lazy, n)
			}
		}
		if len(g.marked) == 0 {
			g.marked = recycle(round)
		}
	}

	if len(lazy) > 0 {
		g.invalidateLocked(lazy)
	}
	g.publishLocked()
}

func compareIDs(a, b *node) int { return cmp.Compare(a.id, b.id) }

// isEager reports whether the node computes at the end of a batch that marks it.
func (n *node) isEager() bool {
	switch n.kind {
	case kindSignal, kindEffect:
		return true
	case kindMemo:
		// Only by computing a memo can its dependents be spared an Invalidate.
		return n.g.publishing
	default:
		// A replica cannot ask for a value, and so would never get this one otherwise.
		return n.g.publishing && n.encode != nil && !n.onDemand
	}
}

// invalidateLocked finds which of the newly marked lazy nodes are really out of date,
// without computing any, and has those published as stale. It unmarks the rest, which
// were marked only through a value that came out the same.
func (g *Graph) invalidateLocked(lazy []*node) {
	// Some were computed after all, because an eager node read them.
	lazy = slices.DeleteFunc(lazy, func(n *node) bool { return !n.marked || n.disposed })
	for _, n := range lazy {
		n.marked = false
	}
	g.unmarks++

	for _, n := range lazy {
		if n.marked {
			continue // An earlier node in the list has marked this one.
		}
		if !n.hasValue() || slices.ContainsFunc(n.deps, dependency.changed) {
			n.marked = true
			n.markDependents()
		}
	}
	g.marked = nil // The marks stay, but need no further round.

	for _, n := range lazy {
		if n.marked {
			n.touch()
		}
	}
}

// maxRecycled is the capacity above which a list is left to the garbage collector.
const maxRecycled = 1024

// recycle empties a list, and keeps its memory for the next batch unless it is large.
func recycle[T any](list []T) []T {
	if cap(list) > maxRecycled {
		return nil
	}
	clear(list)
	return list[:0]
}
