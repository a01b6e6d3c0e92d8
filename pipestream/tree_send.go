package pipestream

import (
	"bytes"
	"context"
	"io"
	"math"

	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// Send adds a part whose payload is all of body, and returns once it has read
// that. It blocks while the window is full or too many results are waiting.
// An error means that the part was not sent whole; how a part that was sent
// fared is told by [Tree.Results] and [Tree.Wait].
//
// A checksum has to precede its payload. So a body larger than
// [Options.PartSize] is read twice if it is an [io.Seeker] or a [*bytes.Buffer]. Otherwise
// it becomes a nested tree, as by [Tree.Scatter], and the Handler is called for each piece;
// where trees cannot nest, it is spooled. A [Pool] spools in place of reading twice.
// A nil body is empty.
func (t *Tree) Send(ctx context.Context, h Header, body io.Reader) error {
	if buffer, ok := body.(*bytes.Buffer); ok {
		body = bytes.NewReader(buffer.Next(buffer.Len()))
	}
	c := t.conn
	p := c.newPayload()
	err := p.fill(ctx, body, min(c.opts.PartSize, math.MaxInt64-1)+1)
	if err == nil && p.size > c.opts.PartSize {
		if seeker, ok := rewindable(body); ok && c.pool == nil {
			err = p.measure(ctx, seeker)
		} else if !ok && (t.self.doc.flatten || t.canNest()) {
			defer p.close()
			return t.sendAsTree(ctx, h, io.MultiReader(p.copy.Reader(), body))
		} else {
			err = p.fill(ctx, body, math.MaxInt64)
		}
	}
	if err != nil {
		p.close()
		return err
	}
	return t.sendLeaf(ctx, h, p)
}

func (t *Tree) sendAsTree(ctx context.Context, h Header, body io.Reader) error {
	h.Policy = h.Policy.strict() // to its sender this is one payload, which has to be whole
	nested, err := t.Dehydrate(ctx, h)
	if err != nil {
		return err
	}
	if err := nested.Scatter(ctx, h, body); err != nil {
		nested.Cancel(err)
		return err
	}
	nested.Seal()
	return nil
}

// Scatter cuts src into parts of [Options.PartSize], and sends each with the
// header h as soon as it is full. An empty src makes one empty part.
//
// After an error the tree lacks the rest of src, and should be cancelled.
func (t *Tree) Scatter(ctx context.Context, h Header, src io.Reader) error {
	size := t.conn.opts.PartSize
	for first := true; ; first = false {
		p := t.conn.newPayload()
		if err := p.fill(ctx, src, size); err != nil || p.size == 0 && !first {
			p.close()
			return err
		}
		last := p.size < size
		if err := t.sendLeaf(ctx, h, p); err != nil || last {
			return err
		}
	}
}

// sendLeaf takes over p.
func (t *Tree) sendLeaf(ctx context.Context, h Header, p *payload) error {
	c, leaf := t.conn, t.self.doc.newPart(t, h)
	if c.pool != nil {
		return c.pool.send(ctx, leaf, p)
	}
	// A copy is written in the background, so that a part which waits for a
	// handler does not keep the next from being read.
	background := p.source == nil && p.size <= max(c.maxUnsent(), smallPayload)
	if background && p.size > smallPayload {
		leaf.unsent = p.size
	}
	o, err := leaf.open(ctx)
	if err != nil {
		p.close()
		return err
	}
	if background && c.tryTransmit(o, p) {
		o.released.Store(true)
		c.recycle(p)
		return nil
	}
	if background {
		c.spawn(func() {
			_ = c.transmit(o, p) // it has withdrawn the part, whose outcome has the error
			p.close()
			c.update(func() { c.unsentBytes -= leaf.unsent })
		})
		return nil
	}
	defer p.close()
	stop := context.AfterFunc(ctx, func() { c.withdraw(o.rec, context.Cause(ctx)) })
	if err = c.transmit(o, p); !stop() {
		return context.Cause(ctx)
	}
	return err
}

// maxUnsent leaves half of the memory for parts that are being read, and for results.
func (c *Conn) maxUnsent() int64 { return c.opts.BufferBytes / 2 }

// spawn runs f in a goroutine that Close waits for. On a closed connection,
// where f cannot block, it runs f itself.
func (c *Conn) spawn(f func()) {
	c.mu.Lock()
	closed := c.ledger.Err() != nil
	if !closed {
		c.start(f)
	}
	c.mu.Unlock()
	if closed {
		f()
	}
}

// Barrier waits until the parts sent so far have finished, well or not. Other
// goroutines may go on sending, and the tree stays open. A nested tree finishes
// only once it is sealed. On a flattened tree, Barrier waits for the parts of the
// tree that the peer sees.
func (t *Tree) Barrier(ctx context.Context) error {
	if t.conn.pool != nil {
		return t.awaitOpenParts(ctx, 0)
	}
	return t.conn.sync(ctx, func() *ledger.Sync { return t.conn.ledger.Barrier(t.rec) })
}

// Checkpoint is like [Tree.Barrier], and also holds back the tree's later parts
// meanwhile. After [Options.Timeout] it fails with [CodeTimedOut], and lets them go.
func (t *Tree) Checkpoint(ctx context.Context) error {
	if t.conn.pool != nil {
		return t.checkpointHere(ctx)
	}
	return t.conn.sync(ctx, func() *ledger.Sync { return t.conn.ledger.Checkpoint(t.rec, t.conn.opts.Timeout) })
}
