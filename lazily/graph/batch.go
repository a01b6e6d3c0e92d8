package graph

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/lazily"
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
// anything changed. If f panics, the cells that it set get their old values back first.
func (g *Graph) Batch(f func(b *Batch)) {
	// The steps after f are deferred, and so listed last to first, since they have to
	// happen even if f panics.
	var afterUnlock []func()
	defer func() {
		for _, call := range afterUnlock {
			call()
		}
	}()

	g.mu.Lock()
	defer g.mu.Unlock()
	g.pass = g.tickLocked()

	b := &Batch{g: g}
	returned := false
	defer func() {
		b.g = nil
		g.endWritesLocked(returned)
		g.flushLocked()
		afterUnlock = g.afterUnlock
		g.afterUnlock = nil
	}()

	f(b)
	returned = true
}

// Batch runs f as part of b.
func (b *Batch) Batch(f func(b *Batch)) {
	if b.g == nil {
		panic("graph: a Batch is used after it has ended")
	}
	f(b)
}

// endWritesLocked commits or rolls back the cells that the batch has set.
func (g *Graph) endWritesLocked(commit bool) {
	for _, cell := range g.written {
		cell.endWrite(commit)
	}
	g.written = recycle(g.written)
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

// callAfterUnlockLocked has f called once the graph is unlocked. A panic in f is
// reported as an error of the node id.
func (g *Graph) callAfterUnlockLocked(id lazily.NodeID, f func()) {
	g.afterUnlock = append(g.afterUnlock, func() {
		err := callGuarded("the function of Tracker.After", func() error {
			f()
			return nil
		})
		if err != nil && g.opts.OnError != nil {
			g.opts.OnError(&Error{Node: id, Err: err})
		}
	})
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
