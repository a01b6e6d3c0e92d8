package pipestream

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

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

func (b *balancer) checkpoint(ctx context.Context, t *Tree) error {
	late := wire.Errorf(wire.TimedOut, "the checkpoint was not reached within %v (Options.Timeout)", b.opts.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, b.opts.Timeout, exportError(late))
	defer cancel()
	return t.awaitOpenParts(ctx, true)
}

// sendLeaf keeps the payload until the leaf has ended. A leaf is admitted only
// once a processor has room for it, which is what bounds all that is kept.
func (b *balancer) sendLeaf(ctx context.Context, leaf *part, p *payload) error {
	// The checksum is finished here, since each sending gets a copy of p.
	p.hash.Sum()
	d := &delivery{balancer: b, leaf: leaf, header: withTrace(ctx, leaf.standaloneHeader()), payload: p}

	var refusal *wire.Error
	err := b.waiters.Wait(ctx, leaf.line(), func() *wait.Queue {
		refusal = leaf.refusalLocked()
		if refusal != nil {
			return nil
		}
		if queue := leaf.obstacleLocked(); queue != nil {
			return queue
		}
		d.load, refusal = b.reserveLocked()
		if refusal != nil {
			return nil
		}
		if d.load == nil {
			return &b.senders
		}
		d.startLocked()
		return nil
	})
	if err == nil {
		err = exportError(refusal)
	}
	if err != nil {
		p.close()
	}
	return err
}

// reserve waits for a processor with room, for a leaf that has been admitted before.
func (b *balancer) reserve(ctx context.Context) (*load, error) {
	var l *load
	var refusal *wire.Error
	err := b.waiters.Wait(ctx, nil, func() *wait.Queue {
		l, refusal = b.reserveLocked()
		if l == nil && refusal == nil {
			return &b.senders
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return l, exportError(refusal)
}

var errNoMembers = errors.New("it has no members")

// reserveLocked takes a place at the processor with the smallest share of its handlers taken.
// If none has room, it returns nil, and a fault too if there is no point in waiting.
func (b *balancer) reserveLocked() (*load, *wire.Error) {
	if fault := b.documents.closed; fault != nil {
		return nil, fault
	}
	if l := b.freestLocked(); l != nil {
		l.parts++
		return l, nil
	}
	if b.downSince.IsZero() {
		return nil, nil
	}
	if left := b.opts.Timeout - time.Since(b.downSince); left > 0 {
		b.wakeSendersInLocked(left)
		return nil, nil
	}
	cause := cmp.Or(b.memberErrorsLocked(), errNoMembers)
	return nil, wire.Errorf(wire.TimedOut, "the pool has had no processor for %v (Options.Timeout): %v", b.opts.Timeout, cause)
}

// wakeSendersInLocked has the senders tried again after d, even if nothing changes.
func (b *balancer) wakeSendersInLocked(d time.Duration) {
	if b.downTimer != nil {
		b.downTimer.Reset(d)
		return
	}
	b.downTimer = time.AfterFunc(d, func() {
		b.Lock()
		b.FlushAndUnlock()
	})
}

func (b *balancer) freestLocked() *load {
	var freest *load
	for _, m := range b.members {
		l := m.load
		if l == nil {
			continue
		}
		lighter := freest == nil || l.lighterLocked(freest)
		if lighter && l.parts < l.limitLocked() {
			freest = l
		}
	}
	return freest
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
