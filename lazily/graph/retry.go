package graph

import "github.com/triwire/triwire/internal/fifo"

// retriesPerChange bounds what nodes that go on failing add to the cost of a batch.
const retriesPerChange = 16

// retries has the failed nodes that no change would reach, because their inputs are
// not known. Any change to the graph may be the one that they wait for.
type retries struct {
	fresh    []*node           // All of these run at the next change.
	stubborn fifo.Queue[*node] // These have failed again, and take turns.
}

// keepInputs returns what a run that failed has read, and then what the node read
// before, since the run may have failed before it came to that. g.mu must be held.
func (n *node) keepInputs(read []dependency) []dependency {
	for _, d := range n.deps {
		// A node that is out of date passes no further change on.
		if d.marked || d.running {
			n.lostInput = true
		} else if !d.disposed {
			read = append(read, d) // setDeps drops the repeats.
		}
	}
	return read
}

// isCutOff reports whether the node has failed, and might not be marked when an input
// changes. g.mu must be held.
func (n *node) isCutOff() bool {
	if n.err == nil || n.disposed {
		return false
	}
	return n.lostInput || len(n.deps) == 0
}

// retryIfCutOff has the node run at the next change, if nothing else would. g.mu must be held.
func (n *node) retryIfCutOff() {
	if n.awaitsRetry || !n.isCutOff() {
		return
	}
	n.awaitsRetry = true
	n.g.retries.fresh = append(n.g.retries.fresh, n)
}

// retryLocked runs the nodes whose turn it is, after a change.
func (g *Graph) retryLocked() {
	due := g.retries.fresh
	g.retries.fresh = nil
	for range min(retriesPerChange, g.retries.stubborn.Len()) {
		due = append(due, g.retries.stubborn.Pop())
	}

	for _, n := range due {
		isWanted := n.isEager() || len(n.dependents) > 0
		if isWanted && n.err != nil {
			_ = n.refreshQuietly() // A new error was reported where it arose.
		}
		n.awaitsRetry = n.isCutOff()
		if n.awaitsRetry {
			g.retries.stubborn.Push(n)
		}
	}
}

// refreshQuietly is refresh, but OnError does not hear the same error again unless an
// input has changed. g.mu must be held.
func (n *node) refreshQuietly() error {
	n.quiet = !n.marked
	defer func() { n.quiet = false }()
	return n.refresh()
}
