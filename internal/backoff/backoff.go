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
func (b *Backoff) Wait(ctx context.Context) error {
	b.delay = min(max(2*b.delay, b.Min), b.Max)
	select {
	case <-time.After(b.delay/2 + rand.N(b.delay/2+1)):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Reset makes the next wait the shortest again.
func (b *Backoff) Reset() { b.delay = 0 }
