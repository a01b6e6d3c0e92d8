package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"
)

var errDrainTimeout = errors.New("--drain-timeout has passed")

// Interruptible returns a context that ends on the next SIGINT or SIGTERM.
func Interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
}

// Draining tells the operator that a shutdown has begun, and returns its context,
// which a second signal or the timeout ends.
func Draining(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx, stop := Interruptible(ctx)
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errDrainTimeout)
	Warn("draining")
	return ctx, func() {
		cancel()
		stop()
	}
}
