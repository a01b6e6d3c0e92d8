package graph

// A Tracker notes what one run of a computation reads. It lasts as long as that
// run, and belongs to its goroutine.
type Tracker struct {
	node  *node  // This is the node that runs, or nil once the run has ended.
	run   uint64 // This is the run's number.
	deps  []dependency
	after []func()
	err   error // This is the error of the read that ended the run.
}

// After has f called once the graph is unlocked, if this run succeeds. It is how an
// [Effect] does what is slow, or changes the graph.
//
// The functions of one node run one at a time, in the order of its runs. Those of other
// nodes may run beside them. f runs on the goroutine of the batch, before the batch returns,
// with two exceptions. If that batch is itself inside such a function, or inside OnError,
// f runs once that has returned. And if the function before f keeps it waiting for a second,
// the batch returns, and f follows on that function's goroutine.
func (t *Tracker) After(f func()) {
	t.checkRunning()
	if f == nil {
		panic("graph: Tracker.After is given no function")
	}
	t.after = append(t.after, f)
}

func (t *Tracker) checkRunning() {
	if t.node == nil {
		panic("graph: a Tracker is used after its run: use Get there, or the Tracker of that moment")
	}
}

// checkGraph panics unless the Tracker's run is under way in g, which is then locked.
func (t *Tracker) checkGraph(g *Graph) {
	t.checkRunning()
	if t.node.g != g {
		panic("graph: a Tracker is used with another graph")
	}
}

// read brings dep up to date, and makes it a dependency. If dep has no value, read ends
// the run with a panic, so that no computation sees a made-up one. g.mu must be held.
func (t *Tracker) read(dep *node) {
	t.checkGraph(dep.g)
	if t.err != nil {
		panic(t.err) // The computation has recovered from an earlier read, and still has to fail.
	}

	t.err = dep.refresh()
	if !dep.disposed && dep.lastRead != t.run {
		dep.lastRead = t.run
		t.deps = append(t.deps, dependency{node: dep, versionRead: dep.version})
	}

	// A cycle and a disposed node are faults of this read, so no run has reported them.
	if dep.running || dep.disposed {
		t.err = dep.report(causeOf(t.err))
	}
	if t.err != nil {
		panic(t.err)
	}
}

// recoverFailedRead, when deferred, stops the panic with which read ends a run. That panic
// must not reach a guard, which would record a stack for each reader of a failed node.
func (t *Tracker) recoverFailedRead() {
	if t.err != nil {
		_ = recover()
	}
}
