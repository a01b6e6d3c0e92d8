package gs1

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAWaitQueueCostsEachCallerTheSameHoweverManyWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const callers = 2000
		var mu sync.Mutex
		var q waitQueue
		room, looks := 0, 0
		for range callers {
			go func() {
				mu.Lock()
				defer mu.Unlock()
				assert.NoError(t, q.wait(t.Context(), &mu, func() bool {
					looks++
					return room > 0
				}))
				room--
			}()
		}
		for range callers {
			synctest.Wait()
			mu.Lock()
			room++
			q.wakeFirst()
			mu.Unlock()
		}
		synctest.Wait()
		require.Zero(t, room)
		require.Less(t, looks, 3*callers)
	})
}

func TestThresholdsWakeOnlyThoseWhoseValueIsReached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var waiters thresholds
		var woken []uint64
		ctx, cancel := context.WithCancel(t.Context())
		for _, value := range []uint64{5, 2, 9, 2, 3, 9} {
			go func() {
				mu.Lock()
				defer mu.Unlock()
				waiters.wait(ctx, &mu, value, nil)
				woken = append(woken, value)
			}()
		}
		synctest.Wait()
		mu.Lock()
		waiters.reach(4)
		mu.Unlock()
		synctest.Wait()
		require.ElementsMatch(t, []uint64{2, 2, 3}, woken)

		cancel()
		synctest.Wait()
		require.Empty(t, waiters.pending)
	})
}
