package slot_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/slot"
)

func TestPartiesGetEqualTimeHoweverLongTheirWorkAndDeepTheirQueues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := slot.NewLimit(6)
		ctx, cancel := context.WithTimeout(t.Context(), 1000*time.Second)
		defer cancel()
		parties := []struct {
			depth int
			takes time.Duration
			held  atomic.Int64
		}{{depth: 100, takes: 10 * time.Second}, {depth: 4, takes: time.Second}, {depth: 20, takes: 3 * time.Second}}

		var workers sync.WaitGroup
		for i := range parties {
			party, share := &parties[i], limit.NewShare()
			for range party.depth {
				workers.Go(func() {
					for ctx.Err() == nil && share.Acquire(ctx, false) == nil {
						time.Sleep(party.takes)
						party.held.Add(int64(party.takes.Seconds()))
						share.Release()
					}
				})
			}
		}
		workers.Wait()
		for i := range parties {
			require.InDelta(t, 2000, parties[i].held.Load(), 80)
		}
	})
}

func TestOneSlotGoesRoundAndUrgentCallsLeadOnlyTheirParty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := slot.NewLimit(1)
		shares := map[byte]*slot.Share{'a': limit.NewShare(), 'b': limit.NewShare(), 'c': limit.NewShare()}
		require.NoError(t, shares['a'].Acquire(t.Context(), false))

		var order []string
		for _, name := range []string{"a1", "a2", "b1", "b2", "c1", "b!"} {
			go func() {
				share := shares[name[0]]
				assert.NoError(t, share.Acquire(t.Context(), name[1] == '!'))
				order = append(order, name)
				share.Release()
			}()
			synctest.Wait()
		}
		require.Equal(t, 3, shares['b'].Waiting())
		shares['a'].Release()
		synctest.Wait()
		require.Equal(t, []string{"b!", "c1", "a1", "b1", "a2", "b2"}, order)
	})
}

func TestNoSlotIsLostOrMadeWhenWaitersGiveUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const slots = 3
		limit := slot.NewLimit(slots)
		rng := rand.New(rand.NewPCG(1, 2))
		var running atomic.Int32
		var workers sync.WaitGroup
		for range 50 {
			share := limit.NewShare()
			for range 20 {
				patience := time.Duration(rng.IntN(100)) * time.Second
				workers.Go(func() {
					ctx, cancel := context.WithTimeout(t.Context(), patience)
					defer cancel()
					if share.Acquire(ctx, false) != nil {
						return
					}
					defer share.Release()
					assert.LessOrEqual(t, running.Add(1), int32(slots))
					time.Sleep(time.Second)
					running.Add(-1)
				})
			}
		}
		workers.Wait()

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		share := limit.NewShare()
		for range slots {
			require.NoError(t, share.Acquire(ended, false))
		}
		require.Error(t, share.Acquire(ended, false))
	})
}

// BenchmarkLimit shows what a slot costs beside few waiting parties and beside thousands.
func BenchmarkLimit(b *testing.B) {
	for _, parties := range []int{8, 4096} {
		b.Run(fmt.Sprint(parties), func(b *testing.B) {
			limit := slot.NewLimit(1)
			gate := limit.NewShare()
			require.NoError(b, gate.Acquire(b.Context(), false))
			var left atomic.Int64
			left.Store(int64(b.N))
			var workers sync.WaitGroup
			for range parties {
				share := limit.NewShare()
				workers.Go(func() {
					for left.Add(-1) >= 0 && share.Acquire(b.Context(), false) == nil {
						share.Release()
					}
				})
			}
			b.ResetTimer()
			gate.Release()
			workers.Wait()
		})
	}
}
