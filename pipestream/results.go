package pipestream

import (
	"cmp"
	"context"
	"io"
	"iter"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Result is what came back for one part of a [Tree].
type Result struct {
	// Header is the one that the processor gave the result.
	Header
	// Body is the verified result, and can be read until the loop moves on. It is
	// empty if there is none. Several results for one part follow each other in it.
	Body io.Reader
	// Size is the length of Body.
	Size int64

	// Input is the header that the part was sent with.
	Input Header
	// Index counts the parts of the part's own tree from 0.
	Index int64
	// Tree is set if the part is a tree. It has finished, so its Wait returns at once.
	Tree *Tree
}

// Results yields a Result for each part of the document, nested ones included,
// in the order in which they were sent. A nested tree takes its place when it is
// sealed, after its own parts. The sequence ends when the outermost tree has
// finished. That one is yielded, last, only if it failed or has a result itself.
//
// A part that failed is yielded with its error, and the loop may go on. If ctx
// ends or the document is cancelled, a last error is yielded with an empty Result.
//
// All trees of a document share one sequence, and each Result is yielded once.
// A loop that was left can be taken up again by another call.
func (t *Tree) Results(ctx context.Context) iter.Seq2[Result, error] {
	doc := t.self.doc
	return func(yield func(Result, error) bool) {
		for {
			p, err := doc.next(ctx)
			if err != nil {
				yield(Result{Body: io.MultiReader()}, err)
			}
			if p == nil || !doc.deliver(p, yield) {
				return
			}
		}
	}
}

// A document is what the trees under one root share: the queue that puts their
// results back in order. The connection's lock guards it.
type document struct {
	conn             *Conn
	root             *part
	flatten, discard bool
	// diverged says that a tree was flattened into another, so the peer counts parts differently.
	diverged bool

	queue       []*part
	undelivered int64
	dropped     *wire.Error
	unwatch     func() bool // stops watching the context
}

func newDocument(c *Conn, opts *TreeOptions) *document {
	d := &document{conn: c}
	if opts != nil {
		d.flatten, d.discard = opts.Flatten, opts.DiscardResults
	}
	d.flatten = d.flatten || c.pool != nil
	return d
}

// open opens the outermost tree, which ctx governs.
func (d *document) open(ctx context.Context, h Header, flattened bool) (*Tree, error) {
	d.root = d.newPart(nil, h)
	t, err := d.root.openTree(ctx, flattened)
	if err != nil {
		return nil, err
	}
	d.conn.update(func() {
		d.unwatch = context.AfterFunc(ctx, func() { t.Cancel(context.Cause(ctx)) })
		d.releaseIfDone()
	})
	return t, nil
}

// hasRoom is always true of an empty queue, or the reader would wait for a part
// that is waiting for the reader.
func (d *document) hasRoom() bool {
	return len(d.queue) == 0 || d.undelivered < d.conn.opts.MaxUndeliveredBytes
}

// enqueue gives a part its place. It must be able to finish without anything
// more being sent, which is why a tree has to be closed first.
func (d *document) enqueue(p *part) {
	if !d.discard {
		d.queue = append(d.queue, p)
	}
}

func (d *document) exhausted() bool { return d.root.done && len(d.queue) == 0 }

// next waits for the part whose turn it is, and returns nil after the last.
func (d *document) next(ctx context.Context) (*part, error) {
	var p *part
	var dropped *wire.Error
	err := d.conn.await(ctx, func() bool {
		if dropped = d.dropped; dropped == nil && len(d.queue) > 0 && d.queue[0].done {
			p, d.queue[0], d.queue = d.queue[0], nil, d.queue[1:]
			d.releaseIfDone()
		}
		return p != nil || dropped != nil || d.exhausted()
	})
	if err != nil {
		return nil, err
	}
	return p, exportError(dropped)
}

func (d *document) deliver(p *part, yield func(Result, error) bool) bool {
	defer d.conn.update(func() {
		p.dropResult()
		d.undelivered -= p.charge
	})
	result := cmp.Or(p.result, &answer{})
	r := Result{Header: result.header, Input: p.input, Index: p.index, Tree: p.tree}
	r.Body, r.Size = joinBodies(result.bodies)
	return p == d.root && p.err == nil && r.Size == 0 || yield(r, p.err)
}

// drop gives up the results that were not taken, and those still to come.
func (d *document) drop(fault *wire.Error) {
	if d.dropped != nil || d.exhausted() {
		return
	}
	for _, p := range d.queue {
		p.dropResult()
	}
	d.queue, d.discard, d.dropped = nil, true, fault
	d.releaseIfDone()
}

func (d *document) releaseIfDone() {
	if d.exhausted() && d.unwatch != nil {
		d.unwatch()
	}
}
