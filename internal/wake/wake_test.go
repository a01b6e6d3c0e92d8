package wake

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

func TestSignalsMerge(t *testing.T) {
	s := NewSignal()
	s.Send()
	s.Send()
	<-s
	require.Empty(t, s)
}

func TestAnEventWakesEveryWaiterThatIsReady(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var changed Event
		count := 0
		ctx, cancel := context.WithCancel(t.Context())
		results := make(chan error, 3)
		for _, want := range []int{1, 1, 2} {
			go func() {
				mu.Lock()
				defer mu.Unlock()
				results <- changed.WaitUntil(ctx, &mu, func() bool { return count >= want })
			}()
		}
		synctest.Wait()

		mu.Lock()
		count++
		changed.Broadcast()
		mu.Unlock()
		require.NoError(t, <-results)
		require.NoError(t, <-results)
		cancel()
		require.ErrorIs(t, <-results, context.Canceled)
	})
}
