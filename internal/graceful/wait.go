// Package graceful closes a connection without losing what was written to it.
//
// A close waits for the peer for as long as bytes move. Its time-out, the
// patience, measures the lack of progress and never the length of a transfer.
package graceful

import (
	"context"
	"errors"
	"time"
)

// ErrStalled means that a close gave up on a peer that had stopped taking bytes.
var ErrStalled = errors.New("the peer stopped taking what was sent to it")

// checksPerPatience is how often Wait samples progress within its patience.
const checksPerPatience = 4

// Wait returns nil once done is closed, the cause of ctx once that ends, and
// ErrStalled once progress has returned the same value for patience. It gives up
// at most a quarter of patience late, and never if patience is not positive.
//
// Any change in progress counts, so it may return the bytes that are left or
// those that have moved. It is called only on the caller's goroutine.
func Wait(ctx context.Context, done <-chan struct{}, patience time.Duration, progress func() int64) error {
	var checks <-chan time.Time
	if patience > 0 {
		ticker := time.NewTicker(max(patience/checksPerPatience, 1))
		defer ticker.Stop()
		checks = ticker.C
	}

	last := progress()
	for unchanged := 0; unchanged < checksPerPatience; {
		select {
		case <-done:
			return nil
		case <-ctx.Done():
			return unlessDone(done, context.Cause(ctx))
		case <-checks:
		}

		if now := progress(); now != last {
			last = now
			unchanged = 0
		} else {
			unchanged++
		}
	}
	return unlessDone(done, ErrStalled)
}

// unlessDone returns err, or nil if done is closed: a wait that has ended both
// ways at once has succeeded.
func unlessDone(done <-chan struct{}, err error) error {
	select {
	case <-done:
		return nil
	default:
		return err
	}
}
