package lazily

import (
	"errors"
	"fmt"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/option"
)

// run follows the producer over one connection after another.
func (r *Replica) run(dial Dialer, redial bool) error {
	waits := backoff.Backoff{Min: 50 * time.Millisecond, Max: 5 * time.Second}
	var lost time.Time
	for {
		s := newSession(r)
		began, err := time.Now(), r.opts.guard("the connection", func() error { return s.run(dial) })
		if s.synced {
			if lost = time.Now(); lost.Sub(began) > waits.Min {
				waits.Reset()
			}
		}
		_, mismatch := errors.AsType[*HandshakeError](err)
		switch {
		case lost.IsZero() && hungUp(err):
			return fmt.Errorf("lazily: the producer hung up before its Snapshot, perhaps to refuse this peer: %w", err)
		case lost.IsZero() || !redial || r.ctx.Err() != nil,
			mismatch || errors.Is(err, ErrFrameTooLarge) || errors.Is(err, ErrInvalid) || errors.Is(err, errObserver):
			return err
		case r.opts.RetryFor > 0 && time.Since(lost) > r.opts.RetryFor:
			return fmt.Errorf("lazily: no connection for %v (%w): %w", r.opts.RetryFor, option.Name("Options.RetryFor"), err)
		}
		r.opts.Logger.Warn("lazily: connecting again", "error", err)
		if err := waits.Wait(r.ctx); err != nil {
			return err
		}
	}
}
