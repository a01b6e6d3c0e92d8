package graph

import "slices"

// onRollbackLocked has undo called if the current batch panics. The last one is called first.
func (g *Graph) onRollbackLocked(undo func()) {
	if g.undoable {
		g.undo = append(g.undo, undo)
	}
}

// endChangesLocked keeps or undoes what the function of the batch has done.
func (g *Graph) endChangesLocked(commit bool) {
	g.undoable = false
	if !commit {
		g.rollBackLocked(savepoint{})
	}
	g.undo = recycle(g.undo)

	g.rollingBack = !commit
	for _, cell := range g.written {
		cell.endWrite(commit)
	}
	g.rollingBack = false
	g.written = recycle(g.written)
	g.changed = g.changed && commit
}

// A savepoint is a moment in a batch, by the lengths of the graph's lists.
type savepoint struct {
	undo, calls int
}

// tryLocked runs f as a part of the batch that is undone by itself, if f panics or fails.
func (g *Graph) tryLocked(f func() error) error {
	start := savepoint{undo: len(g.undo), calls: len(g.calls)}
	wasUndoable := g.undoable
	g.undoable = true
	g.savepoints++

	succeeded := false
	defer func() {
		g.undoable = false
		g.savepoints--
		if !succeeded {
			g.rollBackLocked(start)
		} else if !wasUndoable {
			// Nothing around this part can be undone, so a write of many cells keeps no log of them.
			g.undo = slices.Delete(g.undo, start.undo, len(g.undo))
		}
		g.undoable = wasUndoable
	}()

	err := f()
	succeeded = err == nil
	return err
}

// rollBackLocked undoes what was done since a savepoint. OnError still hears of what failed.
func (g *Graph) rollBackLocked(to savepoint) {
	g.rollingBack = true
	for _, undo := range slices.Backward(g.undo[to.undo:]) {
		undo()
	}
	g.rollingBack = false
	g.undo = slices.Delete(g.undo, to.undo, len(g.undo))

	kept := slices.DeleteFunc(g.calls[to.calls:], func(c *call) bool { return c.f != nil })
	g.calls = g.calls[:to.calls+len(kept)]
}

// saveOutcome has the outcome of the node's last run come back if the batch panics. What
// read the node before the batch then has no reason to run. g.mu must be held.
func (n *node) saveOutcome() {
	version := n.version
	err := n.err
	deps := n.deps
	lostInput := n.lostInput
	n.g.onRollbackLocked(func() {
		n.version = version
		n.lostInput = lostInput
		n.err = err
		n.setDeps(deps)
		n.mark()
		n.markDependents()
		n.touch()
	})
}

// saveMembership has the node come back to the graph if the batch panics. g.mu must be held.
func (n *node) saveMembership() {
	compute := n.compute
	err := n.err
	deps := n.deps
	dependents := make([]*node, 0, len(n.dependents))
	for dependent := range n.dependents {
		dependents = append(dependents, dependent)
	}

	n.g.onRollbackLocked(func() {
		n.disposed = false
		n.compute = compute
		n.err = err
		n.setDeps(deps)
		for _, dependent := range dependents {
			dependent.link(n)
		}
		n.g.registerLocked(n)
		if n.owner != nil {
			n.owner.cellRestored()
		}
	})
}
