package graph

// A Tracker notes what one run of a computation reads. It lasts as long as that
// run, and belongs to its goroutine.
type Tracker struct {
	node  *node
	run   uint64
	deps  []dependency
	after []func()
	err   error // of the read that ended the run
}

// After has f called once the graph is unlocked, if this run succeeds. It is how an
// [Effect] does what is slow, or changes the graph. f runs on the goroutine of the
// batch, before that returns, and so beside those of other goroutines' batches.
func (t *Tracker) After(f func()) { t.after = append(t.after, f) }

// read ends the run with a panic if dep has no value, so that no computation sees a made-up one.
func (t *Tracker) read(dep *node) {
	if t.node == nil || t.node.g != dep.g {
		panic("graph: a Tracker is used after its run, or with another graph")
	}
	if t.err == nil { // the computation may have recovered
		t.err = dep.refresh()
		if !dep.disposed && dep.seenIn != t.run {
			dep.seenIn, t.deps = t.run, append(t.deps, dependency{dep, dep.version})
		}
		if dep.running || dep.disposed {
			t.err = t.node.g.report(dep.id, unwrapped(t.err))
		}
	}
	if t.err != nil {
		panic(t.err)
	}
}

func unwrapped(err error) error {
	if e, ok := err.(*Error); ok {
		return e.Err
	}
	return err
}
