package pipestream

import (
	"context"
	"time"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// checkpoint fails once the parts that it waits for have made no progress for Options.Timeout.
func (b *balancer) checkpoint(ctx context.Context, t *Tree) error {
	ctx, cancel := context.WithCancelCause(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		if stalled := b.awaitStall(ctx, t); stalled {
			cancel(exportError(wire.Errorf(wire.TimedOut, "the checkpoint was not reached within %v (Options.Timeout)", b.opts.Timeout)))
		}
	}()

	err := t.awaitOpenParts(ctx, true)
	cancel(nil)
	<-watched
	return err
}

// awaitStall reports true once no part in t has finished or been crossing a
// link for Options.Timeout, and false if ctx ends first.
func (b *balancer) awaitStall(ctx context.Context, t *Tree) bool {
	timeout := b.opts.Timeout
	wait := timeout
	for {
		links := b.linkPatiences()
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return false
		}

		b.mu.Lock()
		left := timeout - time.Since(t.advancedAt)
		sendings := t.appendSendingsLocked(nil)
		b.mu.Unlock()

		switch {
		case left > 0:
			wait = left
		case anyCrossing(sendings, links, wait):
			wait = timeout
		default:
			return true
		}
	}
}

// linkPatiences begins a wait on each member's link.
func (b *balancer) linkPatiences() map[*Conn]linkPatience {
	b.mu.Lock()
	defer b.mu.Unlock()
	links := make(map[*Conn]linkPatience, len(b.members))
	for _, m := range b.members {
		if m.conn != nil {
			links[m.conn] = m.conn.engine.link.patience(ledger.BothWays, 0)
		}
	}
	return links
}

// anyCrossing reports whether a sending or its result is on a link that has been busy for the time waited.
func anyCrossing(sendings []*sending, links map[*Conn]linkPatience, waited time.Duration) bool {
	for _, s := range sendings {
		if !s.inTransit() {
			continue
		}
		link, watched := links[s.load.conn]
		if !watched {
			return true // The connection is new, and so is the sending.
		}
		if link.renew(waited) {
			return true
		}
	}
	return false
}

// appendSendingsLocked appends the latest sending of each open leaf in a Pool's tree, at any depth.
func (t *Tree) appendSendingsLocked(sendings []*sending) []*sending {
	for p := t.open.first; p != nil; p = p.younger {
		if p.tree != nil {
			sendings = p.tree.appendSendingsLocked(sendings)
		} else if d, ok := p.transfer.(*delivery); ok && d.latest != nil {
			sendings = append(sendings, d.latest)
		}
	}
	return sendings
}

// noteAdvanceLocked tells the checkpoints at and above t that a part of t has finished.
func (t *Tree) noteAdvanceLocked() {
	if t.doc.root.tree.checkpointsWithin == 0 {
		return
	}
	now := time.Now()
	for above := t; above != nil; above = above.self.parent {
		above.advancedAt = now
	}
}
