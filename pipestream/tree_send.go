package pipestream

import (
	"bytes"
	"context"
	"io"
	"math"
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
	set := t.doc.set

	// One byte more than a part shows whether the body is longer.
	partSize := min(set.opts.PartSize, math.MaxInt64-1)
	p := set.payloads.get()
	if err := p.fill(ctx, body, partSize+1); err != nil {
		p.close()
		return err
	}
	if p.size > partSize {
		return t.sendLong(ctx, h, p, body)
	}
	return t.sendLeaf(ctx, h, p)
}

// sendLong sends a body that is longer than a part. It takes over p, which holds the first bytes.
func (t *Tree) sendLong(ctx context.Context, h Header, p *payload, rest io.Reader) error {
	carrier := t.doc.set.carrier
	seeker, canRewind := rewindable(rest)
	if !canRewind && carrier.canNest(t) {
		defer p.close()
		return t.sendAsTree(ctx, h, io.MultiReader(p.buffer.Reader(), rest))
	}

	var err error
	if canRewind && carrier.canReadTwice() {
		err = p.measure(ctx, seeker)
	} else {
		err = p.fill(ctx, rest, math.MaxInt64)
	}
	if err != nil {
		p.close()
		return err
	}
	return t.sendLeaf(ctx, h, p)
}

func (t *Tree) sendAsTree(ctx context.Context, h Header, body io.Reader) error {
	// To its sender this is one payload, which has to be whole.
	h.Policy = h.Policy.strict()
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
	set := t.doc.set
	for sent := 0; ; sent++ {
		p := set.payloads.get()
		if err := p.fill(ctx, src, set.opts.PartSize); err != nil {
			p.close()
			return err
		}
		if p.size == 0 && sent > 0 {
			p.close()
			return nil
		}

		last := p.size < set.opts.PartSize
		if err := t.sendLeaf(ctx, h, p); err != nil {
			return err
		}
		if last {
			return nil
		}
	}
}

// sendLeaf adds a leaf to the tree. It takes over p.
func (t *Tree) sendLeaf(ctx context.Context, h Header, p *payload) error {
	leaf, err := t.doc.newPart(t, h)
	if err != nil {
		p.close()
		return err
	}
	return t.doc.set.carrier.sendLeaf(ctx, leaf, p)
}
