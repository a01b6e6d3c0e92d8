package lazily

import (
	"errors"
	"fmt"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/redial"
)

// These bound the pause between two attempts to connect.
const (
	minRedialWait = 50 * time.Millisecond
	maxRedialWait = 5 * time.Second
)

// run follows the producer over one connection after another, and returns why the Replica ends.
func (r *Replica) run(dial Dialer, canRedial bool) error {
	// The first attempt is the caller's to repeat, so only one that brought a graph is followed by another.
	hasSynced := false
	attempt := func() (redial.Outcome, error) {
		s := newSession(r)
		err := r.opts.call(connectionCode, func() error { return s.run(dial) })
		if s.synced {
			hasSynced = true
		}

		switch {
		case !hasSynced && hungUp(err):
			return redial.Refused, fmt.Errorf(
				"lazily: the producer hung up before its Snapshot, perhaps to refuse this peer: %w", err)
		case !hasSynced || !canRedial || s.wasDenied || willLast(err):
			return redial.Refused, err
		case s.synced:
			return redial.Connected, err
		default:
			return redial.Failed, err
		}
	}

	loop := redial.Loop{
		MinWait:  minRedialWait,
		MaxWait:  maxRedialWait,
		RetryFor: r.opts.RetryFor,
		OnRetry: func(err error) {
			r.opts.Logger.Warn("lazily: connecting again", "error", err)
		},
	}
	err := loop.Run(r.ctx, attempt)
	if gaveUp, ok := err.(*redial.GaveUpError); ok {
		return fmt.Errorf("lazily: no connection for %v (%w): %w",
			r.opts.RetryFor, option.Name("Options.RetryFor"), gaveUp.Last)
	}
	return err
}

// willLast reports whether another connection would only end with the same error.
func willLast(err error) bool {
	if _, ok := errors.AsType[*HandshakeError](err); ok {
		return true
	}
	if crash, ok := errors.AsType[*guard.PanicError](err); ok && crash.Name == onMessageCode {
		return true
	}
	return errors.Is(err, ErrFrameTooLarge) || errors.Is(err, ErrInvalid)
}
