package backoff

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWaitDoublesUpToMax(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := Backoff{Min: time.Second, Max: 5 * time.Second}
		for _, seconds := range []int{1, 2, 4, 5, 5} {
			want, start := time.Duration(seconds)*time.Second, time.Now()
			require.NoError(t, b.Wait(t.Context()))
			require.WithinRange(t, time.Now(), start.Add(want/2), start.Add(want))
		}

		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		require.ErrorIs(t, b.Wait(ctx), context.Canceled)
	})
}
