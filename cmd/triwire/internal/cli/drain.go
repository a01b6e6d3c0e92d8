package cli

import (
	"context"
	"errors"
	"time"
)

var errDrainTimeout = errors.New("--drain-timeout has passed")

// A DrainTimeout is the flag --drain-timeout. Its zero value sets no limit: the
// libraries give up on a peer that is gone, and only they can tell that from a slow one.
type DrainTimeout struct {
	limit    time.Duration
	hasLimit bool // whether limit applies, since 0 means not to wait at all
}

// DrainFor returns a DrainTimeout with a limit, for use as a default.
func DrainFor(limit time.Duration) DrainTimeout {
	return DrainTimeout{limit: limit, hasLimit: true}
}

// Set parses the flag's value.
func (d *DrainTimeout) Set(text string) error {
	limit, err := time.ParseDuration(text)
	if err != nil {
		return err
	}
	*d = DrainFor(limit)
	return nil
}

// String returns the limit, or "" if there is none.
func (d *DrainTimeout) String() string {
	if !d.hasLimit {
		return ""
	}
	return d.limit.String()
}

// Type names the flag's value in help.
func (*DrainTimeout) Type() string { return "duration" }

// Draining tells the operator that a shutdown has begun, and returns its context,
// which a second signal or the timeout ends.
func Draining(ctx context.Context, timeout DrainTimeout) (context.Context, context.CancelFunc) {
	ctx, stop := Interruptible(ctx)
	Warn("draining")
	if !timeout.hasLimit {
		return ctx, stop
	}

	ctx, cancel := context.WithTimeoutCause(ctx, timeout.limit, errDrainTimeout)
	return ctx, func() {
		cancel()
		stop()
	}
}
