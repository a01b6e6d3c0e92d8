package pipestream

import (
	"bytes"
	"context"
	"io"
	"math"
	"time"

	"github.com/triwire/triwire/pipestream/internal/place"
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
	return t.sendLeaf(ctx, h, p, place.IsPiece(ctx))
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
	return t.sendLeaf(ctx, h, p, place.IsPiece(ctx))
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
// header h as soon as it is full. An empty src makes one empty part. If there
// are several, each is a [Place.Piece].
//
// After an error the tree lacks the rest of src, and should be cancelled.
func (t *Tree) Scatter(ctx context.Context, h Header, src io.Reader) error {
	set := t.doc.set
	first := set.payloads.get()
	if err := first.fill(ctx, src, set.opts.PartSize); err != nil {
		first.close()
		return err
	}
	if first.size < set.opts.PartSize {
		return t.sendLeaf(ctx, h, first, place.IsPiece(ctx))
	}

	ahead, err := t.sendFullFirstPart(ctx, h, first, src)
	if err != nil || len(ahead) == 0 {
		return err
	}
	return t.sendPieces(ctx, h, io.MultiReader(bytes.NewReader(ahead), src))
}

// lookaheadWait is how long the first part of a stream is kept, to learn whether it is the only one.
const lookaheadWait = 250 * time.Millisecond

// sendFullFirstPart takes over p, and returns the next byte of src, or none at its end. That byte
// shows whether p is a piece. But the writer of src may be waiting for the result of p, so p goes
// as a piece if the byte is slow to come.
func (t *Tree) sendFullFirstPart(ctx context.Context, h Header, p *payload, src io.Reader) ([]byte, error) {
	sent := make(chan error, 1)
	impatient := time.AfterFunc(lookaheadWait, func() { sent <- t.sendLeaf(ctx, h, p, true) })

	ahead := make([]byte, 1)
	n, readErr := io.ReadFull(source{ctx, src}, ahead)
	ended := readErr == io.EOF
	if impatient.Stop() {
		sent <- t.sendLeaf(ctx, h, p, !ended || place.IsPiece(ctx))
	}

	if err := <-sent; err != nil || ended {
		return nil, err
	}
	return ahead[:n], readErr
}

// sendPieces is Scatter for the rest of a source, after its first part.
func (t *Tree) sendPieces(ctx context.Context, h Header, src io.Reader) error {
	set := t.doc.set
	for {
		p := set.payloads.get()
		if err := p.fill(ctx, src, set.opts.PartSize); err != nil || p.size == 0 {
			p.close()
			return err
		}

		last := p.size < set.opts.PartSize
		if err := t.sendLeaf(ctx, h, p, true); err != nil || last {
			return err
		}
	}
}

// sendLeaf adds a leaf to the tree. It takes over p, which may be a piece of a longer payload.
func (t *Tree) sendLeaf(ctx context.Context, h Header, p *payload, piece bool) error {
	leaf, err := t.doc.newPart(t, h)
	if err != nil {
		p.close()
		return err
	}
	leaf.piece = piece
	return t.doc.set.carrier.sendLeaf(ctx, leaf, p)
}
