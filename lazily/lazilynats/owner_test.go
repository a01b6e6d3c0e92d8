package lazilynats

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTakeOverIsRetriedOnlyAfterALostRace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, last := range []error{nil, errors.New("no stream")} {
			attempts := 0
			err := retryTakeOver(t.Context(), func() error {
				attempts++
				if attempts < 5 {
					return ErrReplaced
				}
				return last
			})
			require.Equal(t, last, err)
			require.Equal(t, 5, attempts)
		}

		// Simulated time passes, and so ctx ends, only if there are pauses between attempts.
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		err := retryTakeOver(ctx, func() error { return ErrReplaced })
		require.ErrorIs(t, err, context.DeadlineExceeded)
	})
}
