package pipestream

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// TreeOptions configure a [Tree] and those nested in it. Nil and the zero value
// give the defaults.
type TreeOptions struct {
	// Flatten lets trees nest deeper than the connection's scopes can, as folders
	// may. Such a tree works as any other, but exists at this end only: the peer
	// sees its parts as parts of the deepest tree above it, and never sees its
	// header. Its mode is judged at this end. Without Flatten, opening it fails with [CodeDepthExceeded].
	//
	// On a connection without scopes, Flatten sends each leaf as a root, so that
	// a tree can have more parts than the window has room for. A shutdown then
	// refuses the tree's further parts, as it does any new root.
	Flatten bool
	// DiscardResults verifies results and drops them, for a sender that wants
	// only the [Outcome]. [Tree.Results] then yields nothing.
	DiscardResults bool
}

// A Tree is a document, or a part of one, that is sent as parts: what the draft
// calls dehydrated. It succeeds if all its parts do, unless its header has a
// [Policy] that asks for less.
//
// Add parts with [Tree.Send], [Tree.Scatter] and [Tree.Dehydrate], then call
// [Tree.Seal]. Meanwhile take [Tree.Results] in another goroutine, since sending
// pauses while too many are waiting. A Tree is safe for concurrent use.
type Tree struct {
	conn   *Conn
	self   *part  // its own place, in its parent and in the order of results
	header Header // with what it inherits

	// rec is the entity that its parts are children of on the wire. A flattened
	// tree has that of host, the nearest tree above it that is not, or none.
	rec  *ledger.Out
	host *Tree

	open     roster.Roster[part]
	unclosed int         // nested trees that may still get parts
	holds    int         // checkpoints, in a Pool
	sealed   bool        // it gets no more parts
	closed   bool        // nor does any tree in it
	stopped  *wire.Error // why it was cut short
	// incomplete says that a flattened tree that it hosts was cut short, which
	// the peer cannot know.
	incomplete bool

	outcome Outcome
	done    chan struct{}
}

// An Outcome sums up the direct parts of a [Tree].
type Outcome struct {
	// Parts is how many it had, and Complete how many of those succeeded.
	Parts, Complete int64
	// Failures are the others, in order.
	Failures []Failure
	// Digest is the Merkle root over the parts' IDs and final statuses, which the
	// processor computed and this end verified. It is nil if there was none: for a
	// tree without a scope of its own, one that was cut short, or a peer that
	// sends no digests.
	Digest []byte
}

// A Failure is a part that did not complete.
type Failure struct {
	// Index counts the tree's parts from 0.
	Index int64
	// Input is the header that the part was sent with.
	Input Header
	// Err is an [*Error], which has the claim of a part that was deferred.
	Err error
}

// Dehydrate opens a document that is sent as parts. If ctx ends before all its
// results are taken, the tree is cancelled as by [Tree.Cancel]. Until one of those
// happens they are kept, even after the connection has closed.
func (c *Conn) Dehydrate(ctx context.Context, h Header, opts *TreeOptions) (*Tree, error) {
	doc := newDocument(c, opts)
	return doc.open(ctx, h, doc.flatten && c.limits.Depth == 0)
}

// Dehydrate adds a part that is a tree itself, and must be sealed like any other.
// ctx bounds only this call.
func (t *Tree) Dehydrate(ctx context.Context, h Header) (*Tree, error) {
	return t.self.doc.newPart(t, h).openTree(ctx, t.self.doc.flatten && !t.canNest())
}

func (t *Tree) canNest() (ok bool) {
	t.conn.update(func() { ok = t.conn.ledger.CanNest(t.rec) })
	return ok
}

// Seal says that the tree has all its parts. Calling it again does nothing.
func (t *Tree) Seal() {
	t.conn.update(func() {
		t.sealed = true
		t.advance()
	})
}

// Cancel withdraws the tree, unless it has finished. Its queued and running
// parts stop, and it fails with [CodeCanceled] and cause, which may be nil.
// Cancelling the outermost tree also drops the results that were not taken.
func (t *Tree) Cancel(cause error) {
	t.conn.update(func() {
		fault := canceled(cause)
		if t.self.parent == nil {
			t.self.doc.drop(fault)
		}
		if !t.self.done {
			t.stopped = cmp.Or(t.stopped, fault)
			t.withdraw(fault)
			t.stop(fault)
		}
	})
}

// Wait waits until the tree and all in it have finished. The error is nil if
// enough parts completed for its policy, and otherwise says why the tree failed.
func (t *Tree) Wait(ctx context.Context) (Outcome, error) {
	select {
	case <-t.done:
	case <-ctx.Done():
	}
	select {
	case <-t.done:
		return t.outcome, t.self.err
	default:
		return Outcome{}, context.Cause(ctx)
	}
}

func (t *Tree) flattened() bool { return t.host != t }

func (t *Tree) withdraw(fault *wire.Error) {
	if !t.flattened() {
		t.conn.ledger.Withdraw(t.rec, fault)
		return
	}
	for _, p := range t.open.Values() {
		switch {
		case p.tree != nil:
			p.tree.withdraw(fault)
		case p.cancel != nil:
			p.cancel(fault)
		default:
			t.conn.ledger.Withdraw(p.rec, fault)
		}
	}
}

// stop seals a tree that can get no more parts, and those in it. One that had
// all its parts is left to finish by their outcomes.
func (t *Tree) stop(fault *wire.Error) {
	if t.closed {
		return
	}
	t.stopped, t.sealed = cmp.Or(t.stopped, fault), true
	if t.flattened() && t.host != nil {
		t.host.incomplete = true
	}
	for _, p := range t.open.Values() {
		if p.tree != nil {
			p.tree.stop(fault)
		}
	}
	t.advance()
}

// advance takes the tree as far towards its end as its parts allow.
func (t *Tree) advance() {
	if t.self.done || !t.sealed || t.unclosed > 0 {
		return
	}
	parent := t.self.parent
	if !t.closed {
		t.closed = true
		if t.self.doc.enqueue(t.self); parent != nil {
			parent.unclosed--
			defer parent.advance()
		}
	}
	switch {
	case t.flattened() || t.self.resolved:
		if t.open.Len() == 0 {
			t.finish()
		}
	case t.stopped != nil:
	case !t.incomplete:
		t.conn.ledger.Seal(t.rec)
	case t.open.Len() > 0:
	case t.verdict() == nil:
		t.conn.ledger.Seal(t.rec)
	default:
		t.conn.ledger.Withdraw(t.rec, t.verdict())
	}
}

// verdict needs every part to have finished.
func (t *Tree) verdict() *wire.Error {
	return cmp.Or(t.stopped, ledger.Verdict(t.header.Policy.encode(), uint64(t.outcome.Parts), uint64(t.outcome.Complete)))
}

func (t *Tree) finish() {
	slices.SortFunc(t.outcome.Failures, func(a, b Failure) int { return cmp.Compare(a.Index, b.Index) })
	if t.self.err == nil || t.self.doc.diverged && errors.Is(t.self.err, CodePolicyNotMet) {
		t.self.err = entityError(t.self.ref(), t.verdict())
	}
	if !t.flattened() && t.rec.Digest != nil {
		t.outcome.Digest = t.rec.Digest.Root[:]
	}
	delete(t.conn.roots, t)
	t.self.finish()
	close(t.done)
}

// partFinished counts one of the tree's own parts.
func (t *Tree) partFinished(p *part) {
	t.open.Remove(&p.place)
	if p.err == nil {
		t.outcome.Complete++
	} else {
		t.outcome.Failures = append(t.outcome.Failures, Failure{Index: p.index, Input: p.input, Err: p.err})
	}
	t.advance()
}
