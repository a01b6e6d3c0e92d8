// Package family lets stages keep parts with the trees above them, and act on
// them once such a tree has passed its policy.
//
// A connection gives each tree and each attempt at a leaf a Node, which a
// handler finds in its context. The type parameters W and E stand for the
// ResultWriter and the Entity of package pipestream, which imports this one.
package family

import (
	"context"
	"sync"
	"sync/atomic"
)

// A Node is a tree, or one attempt at a leaf or at the stages of a tree.
type Node[W, E any] struct {
	Parent *Node[W, E]
	Pool   *Pool
	// ID orders the Node among its siblings, as entity IDs do.
	ID uint32
	// Job is the attempt that the Node belongs to. It is nil for a tree of the peer's, and outside a connection.
	Job Job

	// tree is set if the Node is an attempt at the stages of that tree.
	tree *Node[W, E]

	passed  atomic.Bool
	missing atomic.Int64
	kept    atomic.Int64

	mu       sync.Mutex // guards the fields below; taken before a Hold's mu
	holds    []*Hold[W, E]
	gathered int // how many of the holds, from the first on, Finish has handed to their stages
	closed   bool
}

// nodeKey is the context key of the current Node.
type nodeKey struct{}

// Enter returns a context in which n is the current Node.
func (n *Node[W, E]) Enter(ctx context.Context) context.Context {
	return context.WithValue(ctx, nodeKey{}, n)
}

// Current returns the context's Node, or nil.
func Current[W, E any](ctx context.Context) *Node[W, E] {
	n, _ := ctx.Value(nodeKey{}).(*Node[W, E])
	return n
}

// Child returns a new Node below n.
func (n *Node[W, E]) Child(id uint32) *Node[W, E] {
	return &Node[W, E]{Parent: n, Pool: n.Pool, ID: id, Job: n.Job}
}

// Attempt returns a Node for one attempt at the stages of the tree n, which takes no more
// parts. The attempt borrows those that n holds, and what it adds counts only if it passes.
func (n *Node[W, E]) Attempt() *Node[W, E] {
	attempt := &Node[W, E]{Parent: n.Parent, Pool: n.Pool, ID: n.ID, Job: n.Job, tree: n}
	attempt.Miss(n.Missing())

	n.mu.Lock()
	defer n.mu.Unlock()
	for _, h := range n.holds {
		attempt.addHoldLocked(h.stage).borrowed = h
	}
	return attempt
}

// IsAttemptAt reports whether n, which may be nil, comes from the Attempt method of tree.
func (n *Node[W, E]) IsAttemptAt(tree *Node[W, E]) bool {
	return n != nil && n.tree == tree
}

// Root returns the outermost Node.
func (n *Node[W, E]) Root() *Node[W, E] {
	for n.Parent != nil {
		n = n.Parent
	}
	return n
}

// Miss adds to the count of children that did not complete.
func (n *Node[W, E]) Miss(children int64) {
	n.missing.Add(children)
}

// Missing returns the number of parts that did not complete, at any depth below n.
func (n *Node[W, E]) Missing() int64 { return n.missing.Load() }

// Pass says that n is complete, so the parts that came from n and from below n may count.
func (n *Node[W, E]) Pass() {
	n.passed.Store(true)
	if n.tree != nil {
		n.tree.passed.Store(true)
	}
	if n.Parent != nil {
		n.Parent.Miss(n.Missing())
	}
}

// Kept returns how many parts stages have kept that came from n or from below n.
func (n *Node[W, E]) Kept() int64 { return n.kept.Load() }

// HasHolds reports whether Finish has anything to do.
func (n *Node[W, E]) HasHolds() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.holds) > 0
}

// Finish hands each hold's parts to its stage, which may start further holds.
// n must be the current Node of ctx. The stages are the application's code, so
// the caller has to guard against a panic.
func (n *Node[W, E]) Finish(ctx context.Context, w W, e E) error {
	for {
		h := n.nextHold()
		if h == nil {
			return nil
		}
		if err := h.stage.Gather(ctx, w, e, h); err != nil {
			return err
		}
	}
}

// nextHold returns the next hold to gather, or nil. That hold takes no more parts.
func (n *Node[W, E]) nextHold() *Hold[W, E] {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.gathered == len(n.holds) {
		return nil
	}
	h := n.holds[n.gathered]
	n.gathered++
	return h
}

// Close drops all that n holds. It does nothing the second time.
func (n *Node[W, E]) Close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, h := range n.holds {
		h.close()
	}
	n.holds = nil
	n.gathered = 0
	n.closed = true
}
