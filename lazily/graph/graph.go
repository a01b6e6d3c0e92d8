package graph

import (
	"errors"
	"fmt"
	"sync"

	"github.com/triwire/triwire/lazily"
)

// Options configure a [Graph]. Nil and the zero value give the defaults.
type Options struct {
	// OnError, if set, is told of each [*Error] where it arises, once the graph is
	// unlocked. It is the only way to hear of one that no Get is there to return.
	OnError func(error)
}

// A Graph holds nodes. It is a [lazily.Producer]. Make one with [New].
type Graph struct {
	opts Options

	mu     sync.Mutex
	nodes  map[lazily.NodeID]*node
	lastID lazily.NodeID
	clock  uint64 // gives out versions, and numbers runs and passes
	pass   uint64 // within which a failure is not tried again
	depth  int    // of computations inside each other

	// What the current batch has to do when it ends.
	written []pending
	marked  []*node
	after   []func()

	outbox
}

// New returns an empty Graph.
func New(opts *Options) *Graph {
	g := &Graph{nodes: map[lazily.NodeID]*node{}}
	if opts != nil {
		g.opts = *opts
	}
	return g
}

// A Scope is where something is done: a [*Graph], which makes it a batch of its own, or a [*Batch].
type Scope interface {
	// Batch runs f as one batch, or as part of the current one.
	Batch(f func(b *Batch))
}

// A Batch is a set of changes that others see all at once. It lasts as long as the
// call that it was given to, and belongs to that goroutine.
type Batch struct{ g *Graph }

// Batch runs f, then the signals and effects that it concerns, and publishes one Delta if
// anything changed. If f panics, the cells that it set get their old values back first.
func (g *Graph) Batch(f func(b *Batch)) {
	var after []func()
	defer func() {
		for _, run := range after {
			run()
		}
	}()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.pass = g.tick()
	b, returned := &Batch{g}, false
	defer func() {
		b.g = nil
		for _, cell := range g.written {
			cell.conclude(returned)
		}
		g.written = recycle(g.written)
		g.flush()
		after, g.after = g.after, nil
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

func (g *Graph) tick() uint64 {
	g.clock++
	return g.clock
}

// recycle empties a list, and keeps its memory unless that is much.
func recycle[T any](list []T) []T {
	if cap(list) > 1024 {
		return nil
	}
	clear(list)
	return list[:0]
}

var (
	// ErrCycle matches the error of a computation that needs its own result.
	ErrCycle = errors.New("it depends on itself")
	// ErrDisposed matches the error of using a node that has been disposed of.
	ErrDisposed = errors.New("it has been disposed of")
)

// An Error is the failure of a node, and so of all that read it.
type Error struct {
	// Node is where it arose.
	Node lazily.NodeID
	Err  error
}

func (e *Error) Error() string { return fmt.Sprintf("graph: node %d: %v", e.Node, e.Err) }

func (e *Error) Unwrap() error { return e.Err }

// report returns the Error, and has OnError told of it.
func (g *Graph) report(id lazily.NodeID, cause error) error {
	err := &Error{id, cause}
	if g.opts.OnError != nil {
		g.after = append(g.after, func() { g.opts.OnError(err) })
	}
	return err
}

// later has a node's f called once the graph is unlocked. A panic in it is that node's error.
func (g *Graph) later(id lazily.NodeID, f func()) {
	g.after = append(g.after, func() {
		if err := guard(func() error { f(); return nil }); err != nil && g.opts.OnError != nil {
			g.opts.OnError(&Error{id, err})
		}
	})
}
