package graceful_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/graceful"
)

// movingFor returns a progress function that changes every second, for d.
func movingFor(d time.Duration) func() int64 {
	start := time.Now()
	return func() int64 { return int64(min(time.Since(start), d) / time.Second) }
}

func closedAfter(d time.Duration) <-chan struct{} {
	done := make(chan struct{})
	time.AfterFunc(d, func() { close(done) })
	return done
}

func TestWaitOutlastsItsPatienceWhileBytesMove(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		require.NoError(t, graceful.Wait(t.Context(), closedAfter(time.Hour), 2*time.Second, movingFor(time.Hour)))
	})
}

func TestWaitGivesUpOnceNothingMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		err := graceful.Wait(t.Context(), nil, 8*time.Second, movingFor(61*time.Second))
		require.ErrorIs(t, err, graceful.ErrStalled)
		require.Equal(t, 70*time.Second, time.Since(start))
	})
}

func TestWaitWithoutPatienceEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cause := errors.New("enough")
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Hour, cause)
		defer cancel()
		require.ErrorIs(t, graceful.Wait(ctx, nil, -1, movingFor(0)), cause)
	})
}

func TestWaitPrefersSuccess(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	done := make(chan struct{})
	close(done)
	for range 50 {
		require.NoError(t, graceful.Wait(ctx, done, time.Second, movingFor(0)))
	}
}
