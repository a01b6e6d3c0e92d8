package pipestream

import (
	"container/list"
	"context"
	"time"

	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// TreeOptions configure a [Tree] and those nested in it. Nil and the zero value
// give the defaults.
type TreeOptions struct {
	// Flatten lets trees nest deeper than the connection's scopes can, as folders
	// may. Such a tree works as any other, but exists at this end only: the peer
	// sees its parts as parts of the deepest tree above it, and never sees its
	// header but for the "path" metadata, which its parts take. Its mode is judged at this end.
	// Without Flatten, opening it fails with [CodeDepthExceeded].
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
	doc    *document
	self   *part  // is its own place, in its parent and in the order of results
	header Header // includes what it inherits
	done   chan struct{}

	// host is the tree that the peer sees its parts in. That is the tree itself, unless it
	// is flattened. Then it is the nearest tree above it that is not, or nil.
	host *Tree
	// entity is what the tree is on the wire, or nil if it is flattened.
	entity *outbound

	// These are for the outermost tree. An unseen one only holds the document, which is its one part.
	unseen  bool
	origin  place.Place // is the document's place in a larger one
	retries int         // counts the failed attempts at the entity that the document stands for
	sending *sending    // is set if the document is a leaf of a Pool's

	// The mutex guards these.
	senders  wait.Line   // has the parts that wait to be admitted
	open     partList    // has the parts that have not finished
	unclosed int         // counts the nested trees that may still get parts
	sealed   bool        // it gets no more parts
	closed   bool        // nor does any tree in it
	stopped  *wire.Error // is why it was cut short, or nil
	// incomplete says that a flattened tree that it hosts was cut short, which the peer cannot know.
	incomplete bool
	outcome    Outcome
	lastName   subject // is that of its latest leaf, if it is flattened

	// A Pool has no peer to keep its barriers and checkpoints, so its trees do.
	barriers    list.List  // has each *localBarrier that has not been reached, oldest first
	checkpoints int        // counts the barriers that hold back later parts
	heldBack    wait.Queue // has the first of those parts
	advancedAt  time.Time  // is when a part in it last finished, if a checkpoint was waiting

	// These are for the outermost tree of a Pool.
	checkpointsWithin int  // counts the checkpoints of all its trees
	piecesAccepted    bool // a processor that knew a leaf for a piece has completed it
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

// Dehydrate adds a part that is a tree itself, and must be sealed like any other.
// ctx bounds only this call.
func (t *Tree) Dehydrate(ctx context.Context, h Header) (*Tree, error) {
	nested, err := t.doc.newTree(t, h)
	if err != nil {
		return nil, err
	}
	nested.self.piece = place.IsPiece(ctx)
	if err := t.doc.set.carrier.openTree(ctx, nested); err != nil {
		return nil, err
	}
	return nested, nil
}

// Seal says that the tree has all its parts. Calling it again does nothing.
func (t *Tree) Seal() {
	t.doc.set.update(t.sealLocked)
}

// Cancel withdraws the tree, unless it has finished. Its queued and running
// parts stop, and it fails with [CodeCanceled] and cause, which may be nil.
// Cancelling the outermost tree also drops the results that were not taken.
func (t *Tree) Cancel(cause error) {
	fault := canceled(cause)
	t.doc.set.update(func() { t.cancelLocked(fault) })
}

// Barrier waits until the parts sent so far have finished, well or not. Other
// goroutines may go on sending, and the tree stays open. A nested tree finishes
// only once it is sealed. On a flattened tree, Barrier waits for the parts of the
// tree that the peer sees.
func (t *Tree) Barrier(ctx context.Context) error {
	return t.doc.set.carrier.barrier(ctx, t)
}

// Checkpoint is like [Tree.Barrier], and also holds back the tree's later parts
// meanwhile. If for [Options.Timeout] none of the parts that it waits for has finished
// or been crossing a link, it fails with [CodeTimedOut], and lets them go.
func (t *Tree) Checkpoint(ctx context.Context) error {
	return t.doc.set.carrier.checkpoint(ctx, t)
}

// Wait waits until the tree and all in it have finished. The error is nil if
// enough parts completed for its policy, and otherwise says why the tree failed.
func (t *Tree) Wait(ctx context.Context) (Outcome, error) {
	unblocked := t.doc.set.waiters.Block(ctx)
	select {
	case <-t.done:
	case <-ctx.Done():
	}
	unblocked()

	// A tree that has finished wins over a context that has ended.
	select {
	case <-t.done:
		return t.outcome, t.self.err
	default:
		return Outcome{}, context.Cause(ctx)
	}
}
