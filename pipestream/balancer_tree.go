package pipestream

import (
	"cmp"
	"context"
	"maps"

	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// This file makes the balancer the carrier of its Pool's trees, which are all flattened.

// canReadTwice is false, since a leaf may be sent again after Send has returned.
func (b *balancer) canReadTwice() bool { return false }

func (b *balancer) canNest(*Tree) bool { return true }

func (b *balancer) openTree(ctx context.Context, t *Tree) error {
	return t.openFlattened(ctx)
}

func (b *balancer) barrier(ctx context.Context, t *Tree) error {
	return t.awaitOpenParts(ctx, false)
}

// sendLeaf keeps the payload until the leaf has ended. A leaf is admitted only
// once a processor has room for it, which is what bounds all that is kept.
func (b *balancer) sendLeaf(ctx context.Context, leaf *part, p *payload) error {
	// The checksum is finished here, since each sending gets a copy of p.
	p.hash.Sum()
	d := &delivery{balancer: b, leaf: leaf, header: withTrace(ctx, leaf.standaloneHeader()), payload: p}

	b.blocked.Add(1)
	defer b.blocked.Add(-1)
	var refusal *wire.Error
	err := b.waiters.Wait(ctx, leaf.line(), func() *wait.Queue {
		refusal = leaf.refusalLocked()
		if refusal != nil {
			return nil
		}
		queue := leaf.obstacleLocked()
		if queue != nil {
			return queue
		}
		queue, refusal = b.reserveLocked(d)
		if d.load != nil {
			d.startLocked()
		}
		return queue
	})
	if err == nil {
		err = exportError(refusal)
	}
	if err != nil {
		p.close()
	}
	return err
}

// move gives up a delivery's place, and waits for the one for its next sending.
func (b *balancer) move(ctx context.Context, d *delivery) error {
	b.blocked.Add(1)
	defer b.blocked.Add(-1)
	var refusal *wire.Error
	err := b.waiters.Wait(ctx, nil, func() *wait.Queue {
		d.leavePlaceLocked()
		var queue *wait.Queue
		queue, refusal = b.reserveLocked(d)
		if queue != nil {
			return &b.movers
		}
		return nil
	})
	if err != nil {
		return err
	}
	return exportError(refusal)
}

// standaloneHeader returns the header that stands for a leaf and the trees above it.
func (p *part) standaloneHeader() Header {
	h := p.input.inherit(p.parent.header)
	h.Policy = cmp.Or(h.Policy, p.parent.header.Policy)
	h.Metadata = map[string]string{}
	p.copyMetadata(h.Metadata)
	return h
}

// copyMetadata adds the metadata of the trees above p to dst, and then p's own, so that the innermost wins.
func (p *part) copyMetadata(dst map[string]string) {
	if p.parent != nil {
		p.parent.self.copyMetadata(dst)
	}
	maps.Copy(dst, p.input.Metadata)
}
