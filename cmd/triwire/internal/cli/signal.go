package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// Interruptible returns a context that ends on the next SIGINT or SIGTERM.
func Interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
}

// UntilSignal calls f, which cannot be cancelled, and stops waiting for it on the
// next SIGINT or SIGTERM. It is for a last step, such as a Close that drains.
func UntilSignal(f func() error) error {
	ctx, stop := Interruptible(context.Background())
	defer stop()

	done := make(chan error, 1)
	go func() {
		done <- f()
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
