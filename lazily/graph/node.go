package graph

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/triwire/triwire/lazily"
)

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
// A change marks all that depend on it, and computes nothing. A marked node is
// refreshed when it is wanted: it computes again only if the version of something
// that it read has changed. What depends on a marked node is marked, and what
// depends on a failed one has failed.
type node struct {
	g    *Graph
	id   lazily.NodeID
	kind kind
	// compute stores a new value, and reports whether it differs.
	compute func(*Tracker) (changed bool, err error)

	deps       []dependency
	dependents map[*node]struct{}
	version    uint64 // 0 until it has a value
	err        error
	failedIn   uint64 // the pass
	seenIn     uint64 // the last run that read it

	marked, running, disposed bool

	published
}

type dependency struct {
	*node
	seen uint64 // its version when it was read
}

// ID returns the one that peers and grants know it by.
func (n *node) ID() lazily.NodeID { return n.id }

// Dispose removes it from the graph and from replicas. Reading it then fails with
// [ErrDisposed], and so does whatever still depends on it. A second call does nothing.
func (n *node) Dispose(s Scope) {
	n.in(s, func() {
		if n.disposed {
			return
		}
		n.markDependents()
		for dependent := range n.dependents {
			dependent.unlink(n)
		}
		n.setDeps(nil)
		n.disposed, n.compute, n.err = true, nil, &Error{n.id, ErrDisposed}
		delete(n.g.nodes, n.id)
		n.touch()
	})
}

func (n *node) in(s Scope, f func()) {
	s.Batch(func(b *Batch) {
		if b.g != n.g {
			panic("graph: a node is used with another graph")
		}
		f()
	})
}

// add gives the graph a node. One that it cannot take is born disposed of, with the reason as its error.
func (g *Graph) add(n *node, id lazily.NodeID) {
	n.g, n.id = g, cmp.Or(id, g.lastID+1)
	_, err := lazily.Node{TypeTag: n.tag, Key: n.key}.MarshalJSON()
	if n.id == 0 || g.nodes[n.id] != nil {
		err = errors.New("its ID is taken")
	}
	if err != nil {
		n.disposed, n.err = true, g.report(n.id, err)
		return
	}
	g.nodes[n.id], g.lastID = n, max(g.lastID, n.id)
	if n.touch(); n.kind != kindCell {
		n.marked, g.marked = true, append(g.marked, n)
	}
}

// markDependents uses the graph's list as its queue, and so needs no stack however deep they go.
func (n *node) markDependents() {
	g := n.g
	for next := len(g.marked); ; next++ {
		for d := range n.dependents {
			if !d.marked && !d.running {
				d.marked, g.marked = true, append(g.marked, d)
			}
		}
		if next == len(g.marked) {
			return
		}
		n = g.marked[next]
	}
}

// stackDepth is how many computations share one goroutine. A chain can so be longer than any stack.
const stackDepth = 256

// refresh brings the node up to date.
func (n *node) refresh() error {
	g := n.g
	switch {
	case n.running:
		return ErrCycle
	case n.disposed, !n.marked && (n.err == nil || n.failedIn == g.pass):
		return n.err
	}
	g.depth++
	defer func() { g.depth-- }()
	if g.depth%stackDepth != 0 {
		n.update()
		return n.err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		n.update()
	}()
	<-done
	return n.err
}

func (n *node) update() {
	n.running = true
	defer func() { n.running, n.marked = false, false }()
	// In the order of reading, since an earlier value may decide whether a later one is read.
	if n.version == 0 || n.err != nil || slices.ContainsFunc(n.deps, func(d dependency) bool { return d.refresh() != nil || d.changed() }) {
		n.run()
	}
}

func (d dependency) changed() bool { return d.err != nil || d.version != d.seen }

func (n *node) run() {
	g := n.g
	t := &Tracker{node: n, run: g.tick(), deps: make([]dependency, 0, len(n.deps))}
	changed, err := false, errExited
	defer func() {
		if v := recover(); v != nil && t.err == nil {
			err = panicked(v)
		}
		if t.node = nil; t.err != nil {
			err = t.err
		} else if err != nil {
			err = g.report(n.id, err)
		}
		if changed || (err == nil) != (n.err == nil) || n.version == 0 {
			n.version = g.tick()
			n.markDependents() // they are already, unless this was a retry
			n.touch()
		}
		n.err, n.failedIn = err, g.pass
		for i := 0; err == nil && i < len(t.after); i++ {
			g.later(n.id, t.after[i])
		}
		n.setDeps(t.deps)
	}()
	changed, err = n.compute(t)
}

var errExited = errors.New("its goroutine exited")

func panicked(v any) error { return fmt.Errorf("panic: %v", v) }

func (n *node) setDeps(deps []dependency) {
	if !slices.EqualFunc(n.deps, deps, func(a, b dependency) bool { return a.node == b.node }) {
		// A computation in between may have hidden that one was read twice.
		now := n.g.tick()
		deps = slices.DeleteFunc(deps, func(d dependency) bool {
			repeated := d.seenIn == now
			d.seenIn = now
			return repeated
		})
		for _, d := range n.deps {
			if d.seenIn != now {
				n.unlink(d.node)
			}
		}
		for _, d := range deps {
			n.link(d.node)
		}
	}
	n.deps = deps
}

func (n *node) link(dep *node) {
	if _, linked := dep.dependents[n]; linked {
		return
	}
	if dep.dependents == nil {
		dep.dependents = map[*node]struct{}{}
	}
	dep.dependents[n] = struct{}{}
	n.touchEdge(dep, true)
}

func (n *node) unlink(dep *node) {
	if _, linked := dep.dependents[n]; linked {
		delete(dep.dependents, n)
		n.touchEdge(dep, false)
	}
}
