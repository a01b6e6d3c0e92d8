package gs1_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/redial"
)

// followThenFail returns a Follower that has lost its feed, and whose Dialer fails with each of answers in turn.
func followThenFail(t *testing.T, opts *gs1.Options, answers ...error) (_ *gs1.Follower, dialed *[]time.Time) {
	board := newSwitchboard(t, closing(t, gs1.NewFeed(nil)))
	var times []time.Time
	dial := func(ctx context.Context, from gs1.Resume) (gs1.Conn, error) {
		times = append(times, time.Now())
		if len(times) == 1 {
			return board.dial(ctx, from)
		}
		return nil, answers[len(times)-2]
	}
	follower := closing(t, must(gs1.NewFollower(t.Context(), dial, opts)))
	board.switchTo(nil)
	return follower, &times
}

func TestFollowerWaitsAsItIsAskedAndEndsAtARefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		follower, dialed := followThenFail(t, nil, redial.After(errors.New("busy"), 40*time.Second), gs1.ErrRefused)
		requireFault(t, follower, gs1.ErrRefused, "REFUSED")
		require.Len(t, *dialed, 3)
		require.GreaterOrEqual(t, (*dialed)[2].Sub((*dialed)[1]), 40*time.Second)
	})
}

func TestFollowerGivesUpOnAPauseBeyondRetryFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		busy := errors.New("busy")
		follower, _ := followThenFail(t, &gs1.Options{RetryFor: time.Minute}, redial.After(busy, time.Hour))
		requireFault(t, follower, busy, "a pause of 1h0m0s, and so will have been gone for 1m0s (Options.RetryFor)")
	})
}
