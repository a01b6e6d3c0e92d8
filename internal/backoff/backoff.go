// Package backoff spaces out repeated attempts.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// A Backoff doubles its delay from Min up to Max. Each wait is drawn from the
// upper half of that delay, so that peers which failed together do not come
// back together.
type Backoff struct {
	Min, Max time.Duration
	delay    time.Duration
}

// Wait sleeps until the next attempt is due, or ctx is done.
func (b *Backoff) Wait(ctx context.Context) error { return b.WaitAtLeast(ctx, 0) }

// WaitAtLeast is Wait for when the peer has asked for a pause, which may be longer than Max.
func (b *Backoff) WaitAtLeast(ctx context.Context, asked time.Duration) error {
	b.delay = min(max(2*b.delay, b.Min), b.Max)
	half := b.delay / 2
	jitter := rand.N(half + 1)
	select {
	case <-time.After(max(half, asked) + jitter):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Reset makes the next wait the shortest again.
func (b *Backoff) Reset() { b.delay = 0 }
