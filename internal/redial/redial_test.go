package redial_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/redial"
)

var errDown = errors.New("down")

type step struct {
	lasts   time.Duration
	outcome redial.Outcome
	err     error
}

// play runs the steps in simulated time, and returns the pause before each but the first.
func play(t *testing.T, retryFor time.Duration, steps ...step) (pauses []time.Duration, err error) {
	synctest.Test(t, func(t *testing.T) {
		var ended time.Time
		err = redial.Loop{MinWait: time.Second, MaxWait: time.Minute, RetryFor: retryFor}.Run(t.Context(), func() (redial.Outcome, error) {
			if !ended.IsZero() {
				pauses = append(pauses, time.Since(ended))
			}
			s := steps[min(len(pauses), len(steps)-1)]
			time.Sleep(s.lasts)
			ended = time.Now()
			return s.outcome, s.err
		})
	})
	return pauses, err
}

func TestPausesStartAfreshOnlyAfterAWorkingConnection(t *testing.T) {
	failed := step{err: errDown}
	for name, c := range map[string]struct {
		step  step
		reset bool
	}{
		"failed slowly":   {step{time.Hour, redial.Failed, errDown}, false},
		"dropped at once": {step{0, redial.Connected, errDown}, false},
		"lasted":          {step{2 * time.Second, redial.Connected, errDown}, true},
		"did work":        {step{0, redial.Progressed, errDown}, true},
	} {
		pauses, err := play(t, 0, failed, failed, failed, c.step, step{})
		require.NoError(t, err)
		require.Equal(t, c.reset, pauses[3] <= time.Second, name)
	}
}

func TestALastingRefusalEndsTheLoop(t *testing.T) {
	pauses, err := play(t, 0, step{err: errors.New("passing")}, step{outcome: redial.Refused, err: errDown})
	require.Equal(t, errDown, err)
	require.Len(t, pauses, 1)
}

func TestThePeerCanAskForAPause(t *testing.T) {
	busy := step{err: fmt.Errorf("dial: %w", redial.After(errDown, 5*time.Minute))}
	pauses, err := play(t, 0, busy, step{err: redial.After(errDown, 1000*time.Hour)}, step{})
	require.NoError(t, err)
	require.GreaterOrEqual(t, pauses[0], 5*time.Minute)
	require.InDelta(t, time.Hour, pauses[1], float64(time.Second))

	pauses, err = play(t, time.Minute, busy)
	require.ErrorAs(t, err, new(*redial.GaveUpError))
	require.Empty(t, pauses)
}

func TestRetryForCountsFromTheLastConnection(t *testing.T) {
	pauses, err := play(t, time.Minute, step{time.Hour, redial.Connected, errDown}, step{err: errDown})
	require.ErrorAs(t, err, new(*redial.GaveUpError))
	require.ErrorIs(t, err, errDown)
	var gone time.Duration
	for _, pause := range pauses {
		require.Less(t, gone, time.Minute)
		gone += pause
	}
	require.GreaterOrEqual(t, gone, time.Minute)
}

func TestTheContextEndsAPause(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	loop := redial.Loop{MinWait: time.Hour, MaxWait: time.Hour, OnRetry: func(error) { cancel() }}
	require.Equal(t, context.Canceled, loop.Run(ctx, func() (redial.Outcome, error) { return redial.Failed, errDown }))
}
