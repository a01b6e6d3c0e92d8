package retry_test

import (
	"context"
	"fmt"
	"io"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/retry"
)

func TestWaitsAreFixedWithoutAHigherCap(t *testing.T) {
	for retries := range 5 {
		require.Equal(t, time.Second, retry.Plan{Delay: time.Second}.Wait(retries))
		require.Equal(t, time.Second, retry.Plan{Delay: time.Second, MaxDelay: time.Millisecond}.Wait(retries))
		require.Zero(t, retry.Plan{MaxDelay: time.Hour}.Wait(retries))
	}
}

func TestWaitsDoubleUpToTheCapAndAreSpread(t *testing.T) {
	plan := retry.Plan{Delay: time.Second, MaxDelay: 10 * time.Second}
	for retries, seconds := range map[int][2]float64{0: {1, 2}, 1: {2, 4}, 2: {4, 8}, 3: {5, 10}, 1000: {5, 10}} {
		seen := map[time.Duration]bool{}
		for range 100 {
			wait := plan.Wait(retries)
			seen[wait] = true
			require.GreaterOrEqual(t, wait.Seconds(), seconds[0])
			require.LessOrEqual(t, wait.Seconds(), seconds[1])
		}
		require.Greater(t, len(seen), 50)
	}
	require.Greater(t, retry.Plan{Delay: time.Second, MaxDelay: math.MaxInt64}.Wait(1000), time.Hour)
}

func TestAllows(t *testing.T) {
	plan := retry.Plan{Retries: 2}
	require.True(t, plan.Allows(t.Context(), 1, io.EOF))
	require.False(t, plan.Allows(t.Context(), 2, io.EOF))
	require.False(t, plan.Allows(t.Context(), 0, fmt.Errorf("a.txt: %w", retry.ErrPermanent)))
	require.False(t, retry.Plan{Retries: 1000}.Allows(t.Context(), retry.DefaultMaxRetries, io.EOF))

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	require.False(t, plan.Allows(ended, 0, io.EOF))
}
