// Package retry says whether work that has failed is attempted again, and after how
// long, for connections, pools and stages alike.
package retry

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/triwire/triwire/pipestream/internal/slot"
)

// The draft's values for fields of a policy that are absent.
const (
	DefaultRetries = 3
	DefaultDelay   = time.Second
	DefaultTimeout = 5 * time.Minute
)

// DefaultMaxRetries is the default of Options.MaxRetries.
const DefaultMaxRetries = 100

// Setting resolves a field of a Policy, where 0 is the default and a negative value is none.
func Setting[T ~int | ~int64](value, fallback T) T {
	if value == 0 {
		return fallback
	}
	return max(value, 0)
}

// A Plan is what a policy says of retries, with each [Setting] resolved.
type Plan struct {
	// Retries is how many attempts may follow the first.
	Retries int
	// Delay is the shortest wait. The waits grow only if MaxDelay is longer.
	Delay, MaxDelay time.Duration
}

// Wait returns how long to wait after an attempt that had so many retries before it.
//
// The wait is drawn from between Delay and twice that, and then from a range twice as
// high each time, up to the one that ends at MaxDelay. So parts that failed together
// do not come back together, and none comes back sooner than Delay.
func (p Plan) Wait(retries int) time.Duration {
	if p.Delay <= 0 || p.MaxDelay <= p.Delay {
		return max(p.Delay, 0)
	}
	longest := p.Delay
	for range retries + 1 {
		if longest > p.MaxDelay/2 {
			longest = p.MaxDelay
			break
		}
		longest *= 2
	}
	shortest := max(longest/2, p.Delay)
	return shortest + rand.N(longest-shortest+1)
}

// A Supervisor is the connection that a handler runs for.
type Supervisor interface {
	// MaxRetries returns Options.MaxRetries.
	MaxRetries() int
	// Retrying counts and logs a retry that a stage makes for itself.
	Retrying(part string, retries int, wait time.Duration, cause error)
}

// Key is the context key of the current Supervisor.
type Key struct{}

// ErrPermanent matches an error that no retry can help. Package pipestream exports it.
var ErrPermanent = errors.New("pipestream: no retry can help")

// Allows reports whether a stage may repeat an attempt that had so many retries
// before it, and failed with cause. ctx is that of the stage, not of the attempt.
func (p Plan) Allows(ctx context.Context, retries int, cause error) bool {
	if ctx.Err() != nil || errors.Is(cause, ErrPermanent) {
		return false
	}
	limit := DefaultMaxRetries
	if supervisor, ok := ctx.Value(Key{}).(Supervisor); ok {
		limit = supervisor.MaxRetries()
	}
	return retries < min(p.Retries, limit)
}

// Pause reports a retry that Allows has allowed, and waits without a handler's slot
// until it is due. part names the work in the log. Pause fails only if ctx ends.
func (p Plan) Pause(ctx context.Context, part string, retries int, cause error) error {
	wait := p.Wait(retries)
	if supervisor, ok := ctx.Value(Key{}).(Supervisor); ok {
		supervisor.Retrying(part, retries, wait, cause)
	}
	if wait == 0 {
		return context.Cause(ctx)
	}

	err := slot.Idle(ctx, func() {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	})
	if err != nil {
		return err
	}
	return context.Cause(ctx)
}
