package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// Interruptible returns a context that ends on SIGINT or SIGTERM.
func Interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
}

// Draining returns the context of a shutdown, which a second signal or the timeout ends.
func Draining(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	second, stop := Interruptible(ctx)
	deadline, cancel := context.WithTimeoutCause(second, timeout, errors.New("--drain-timeout has passed"))
	Warn("draining")
	return deadline, func() {
		cancel()
		stop()
	}
}
