package pipestream

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A document is what the trees under one root share: the queue that puts their results back in order.
type document struct {
	set     *documentSet
	root    *part
	flatten bool

	// The mutex guards these.
	discard     bool              // results are dropped, and parts get no place in the queue
	diverged    bool              // a tree was flattened into another, so the peer counts parts differently
	queue       fifo.Queue[*part] // has the parts whose results have not been taken
	undelivered int64             // is what they cost, with the one being read
	dropped     *wire.Error       // is why the results were given up, or nil
	unwatch     func() bool       // stops watching the context
	readers     wait.Queue        // wait for the next result
	senders     wait.Queue        // wait for results to be taken
}

// newPart returns a part that has yet to be admitted. parent is nil for the outermost tree.
func (d *document) newPart(parent *Tree, h Header) (*part, error) {
	h, err := h.checked(d.set.opts.MaxHeaderBytes)
	if err != nil {
		return nil, err
	}
	p := d.set.freeParts.Get()
	p.doc = d
	p.parent = parent
	p.input = h
	return p, nil
}

// newTree is newPart for a part that has parts. The tree is flattened until a carrier says otherwise.
func (d *document) newTree(parent *Tree, h Header) (*Tree, error) {
	self, err := d.newPart(parent, h)
	if err != nil {
		return nil, err
	}
	t := &Tree{
		doc:    d,
		self:   self,
		header: self.input,
		done:   make(chan struct{}),
	}
	self.tree = t
	if parent == nil {
		d.root = self
		return t, nil
	}
	t.host = parent.host
	t.header = t.header.inherit(parent.header)
	t.header.Policy = cmp.Or(t.header.Policy, parent.header.Policy.strict())
	return t, nil
}

// cancelWith cancels the document if ctx ends before all its results are taken.
func (d *document) cancelWith(ctx context.Context) {
	root := d.root.tree
	d.set.update(func() {
		d.unwatch = context.AfterFunc(ctx, func() { root.Cancel(context.Cause(ctx)) })
		d.unwatchIfExhaustedLocked()
	})
}

func (d *document) unwatchIfExhaustedLocked() {
	if d.exhaustedLocked() && d.unwatch != nil {
		d.unwatch()
	}
}

// exhaustedLocked reports whether the document has finished, and has no result left to take.
func (d *document) exhaustedLocked() bool {
	return d.root.done && d.queue.Len() == 0
}

// hasRoomLocked reports whether another part may be sent. That is always so while the
// queue is empty, or the reader would wait for a part that is waiting for the reader.
func (d *document) hasRoomLocked() bool {
	return d.queue.Len() == 0 || d.undelivered < d.set.opts.MaxUndeliveredBytes
}

// enqueueLocked gives a part its place among the results. It must be able to finish
// without anything more being sent, which is why a tree has to be closed first.
func (d *document) enqueueLocked(p *part) {
	if !d.discard {
		d.queue.Push(p)
	}
}

// next waits for the part whose turn it is, and returns nil after the last.
func (d *document) next(ctx context.Context) (*part, error) {
	var next *part
	var dropped *wire.Error
	err := d.set.waiters.Wait(ctx, nil, func() *wait.Queue {
		dropped = d.dropped
		if dropped != nil || d.exhaustedLocked() {
			return nil
		}
		if d.queue.Len() == 0 || !d.queue.At(0).done {
			return &d.readers
		}
		next = d.queue.Pop()
		d.unwatchIfExhaustedLocked()
		d.set.waiters.SignalLocked(&d.senders)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return next, exportError(dropped)
}

// release gives back what a part from next holds, once its result has been read.
func (d *document) release(p *part) {
	d.set.update(func() {
		p.dropResultLocked()
		d.undelivered -= p.charge
		d.set.waiters.SignalLocked(&d.senders)
	})
}

// dropLocked gives up the results that were not taken, and those still to come.
func (d *document) dropLocked(fault *wire.Error) {
	if d.dropped != nil || d.exhaustedLocked() {
		return
	}
	for d.queue.Len() > 0 {
		d.queue.Pop().dropResultLocked()
	}
	d.discard = true
	d.dropped = fault
	d.unwatchIfExhaustedLocked()
	d.set.waiters.SignalLocked(&d.readers)
}
