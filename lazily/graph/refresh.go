package graph

import (
	"fmt"

	"github.com/triwire/triwire/internal/guard"
)

// runsPerGoroutine is how many nested computations share one goroutine. Moving on to
// a new one lets a chain be longer than the limit on any one stack.
const runsPerGoroutine = 256

// refresh brings the node up to date, and returns its error. g.mu must be held.
func (n *node) refresh() error {
	if n.running {
		return ErrCycle
	}
	g := n.g
	retryIsDue := n.err != nil && n.kind != kindCell && n.lastPass != g.pass
	if n.disposed || (!n.marked && !retryIsDue) {
		return n.err
	}

	g.depth++
	defer func() { g.depth-- }()
	if g.depth%runsPerGoroutine == 0 {
		n.updateOnNewGoroutine()
	} else {
		n.update()
	}
	return n.err
}

// updateOnNewGoroutine waits for update, which so runs under the caller's hold of g.mu.
func (n *node) updateOnNewGoroutine() {
	done := make(chan struct{})
	go func() {
		defer close(done)
		n.g.held.Call(n.update)
	}()
	<-done
}

// update runs the node if it has to, and unmarks it. g.mu must be held.
func (n *node) update() {
	n.running = true
	defer func() {
		n.running = false
		n.marked = false
		n.g.unmarks++
	}()

	if !n.hasValue() {
		n.run()
		return
	}
	if changed := n.refreshDeps(); changed {
		n.run()
	}
}

// refreshDeps refreshes the node's dependencies until it finds one that has changed, and
// reports whether it did. It goes in the order of reading, since an earlier value may
// decide whether a later one is read at all. g.mu must be held.
func (n *node) refreshDeps() (changed bool) {
	for _, d := range n.deps {
		if err := d.refresh(); err != nil || d.changed() {
			return true
		}
	}
	return false
}

// run calls the node's computation, and records the outcome. g.mu must be held.
func (n *node) run() {
	if n.g.undoable {
		n.saveOutcome()
	}
	t := &Tracker{
		node: n,
		run:  n.g.tickLocked(),
		deps: make([]dependency, 0, len(n.deps)),
	}

	// The outcome is recorded even if the computation ends its goroutine.
	var changed bool
	var err error
	outer := n.g.enterLocked(inComputation)
	defer func() {
		n.endRun(t, changed, err)
		n.g.leaveLocked(outer)
	}()

	guard.Run("a computation", func() {
		defer t.recoverFailedRead()
		changed, err = n.compute(t)
	}, func(crash *guard.PanicError) {
		err = newPanicError(crash)
	})
}

// endRun records the outcome of a run, and ends its Tracker. g.mu must be held.
func (n *node) endRun(t *Tracker, changed bool, err error) {
	g := n.g
	t.node = nil
	failedByItself := t.err == nil && err != nil
	if t.err != nil {
		err = t.err // The error of a read was reported where it arose.
	} else if failedByItself {
		err = n.reportFailure(err)
		t.deps = n.keepInputs(t.deps)
	}

	isFirstRun := n.version == 0
	failedOrRecovered := (err == nil) != (n.err == nil)
	if changed || isFirstRun || failedOrRecovered {
		n.version = g.tickLocked()
		n.markDependents() // They are marked already, unless this run was a retry.
		n.touch()
	}
	n.err = err
	n.lastPass = g.pass

	if err == nil {
		n.lostInput = false
		n.callAfterUnlock(t.after)
	}
	n.setDeps(t.deps)
	if failedByItself {
		n.retryIfCutOff()
	}
}

// reportFailure is report, unless a quiet run has failed as the last one did. g.mu must be held.
func (n *node) reportFailure(cause error) error {
	if n.quiet && fmt.Sprint(cause) == fmt.Sprint(causeOf(n.err)) {
		return n.newError(cause)
	}
	return n.report(cause)
}

// callAfterUnlock has functions of the node called once the graph is unlocked. g.mu must be held.
func (n *node) callAfterUnlock(functions []func()) {
	for _, f := range functions {
		if n.callOrder == nil {
			n.callOrder = new(callOrder)
		}
		n.g.calls = append(n.g.calls, &call{node: n, f: f})
	}
}
