// Package redial has the loop that keeps a client connected.
package redial

import (
	"context"
	"errors"
	"time"

	"github.com/triwire/triwire/internal/backoff"
)

// An Outcome says how far one attempt got before it ended.
type Outcome int

const (
	// Failed means that the attempt did not reach a working peer.
	Failed Outcome = iota
	// Connected means that the peer was there. The pauses start afresh only if the
	// connection outlasted the shortest, so a peer that accepts and drops is not flooded.
	Connected
	// Progressed means that the connection did useful work, however briefly.
	Progressed
	// Refused means that another attempt would only end in the same way.
	Refused
)

// A Loop makes one attempt after another, with growing pauses between them.
type Loop struct {
	// MinWait and MaxWait bound the pauses, unless an error from [After] asks for a longer one.
	MinWait, MaxWait time.Duration
	// RetryFor is how long the peer may be gone. If it is not positive, the Loop never gives up.
	RetryFor time.Duration
	// OnRetry, if set, is told of each error that another attempt will follow.
	OnRetry func(error)
}

// Run calls attempt, which dials and uses one connection, and says why that ended.
//
// Run returns nil as soon as an attempt does, and the error of one that was
// [Refused] or that ended with ctx. If ctx ends during a pause, Run returns its
// cause. Once the peer has been gone for RetryFor, Run returns a [*GaveUpError].
func (l Loop) Run(ctx context.Context, attempt func() (Outcome, error)) error {
	pauses := backoff.Backoff{Min: l.MinWait, Max: l.MaxWait}
	lastSeen := time.Now()
	for {
		began := time.Now()
		outcome, err := attempt()
		if err == nil || outcome == Refused || ctx.Err() != nil {
			return err
		}

		if outcome != Failed {
			lastSeen = time.Now()
			if outcome == Progressed || lastSeen.Sub(began) > l.MinWait {
				pauses.Reset()
			}
		}
		asked := AskedWait(err)
		if l.RetryFor > 0 && time.Since(lastSeen)+asked >= l.RetryFor {
			return &GaveUpError{Last: err}
		}

		if l.OnRetry != nil {
			l.OnRetry(err)
		}
		if err := pauses.WaitAtLeast(ctx, asked); err != nil {
			return err
		}
	}
}

// A GaveUpError reports that the peer was gone for [Loop.RetryFor], or asked for a pause beyond it.
type GaveUpError struct {
	// Last is the error of the last attempt.
	Last error
}

func (e *GaveUpError) Error() string { return e.Last.Error() }

func (e *GaveUpError) Unwrap() error { return e.Last }

// maxAskedWait keeps one mistaken answer from parking a client for good.
const maxAskedWait = time.Hour

// After returns err with the peer's request for a pause, such as HTTP's
// Retry-After. A Loop that meets it, however it is wrapped, waits at least that long.
func After(err error, wait time.Duration) error {
	if err == nil || wait <= 0 {
		return err
	}
	return &waitError{error: err, wait: min(wait, maxAskedWait)}
}

// AskedWait returns the pause that [After] attached to err, or 0.
func AskedWait(err error) time.Duration {
	if asked, ok := errors.AsType[*waitError](err); ok {
		return asked.wait
	}
	return 0
}

type waitError struct {
	error
	wait time.Duration
}

func (e *waitError) Unwrap() error { return e.error }
