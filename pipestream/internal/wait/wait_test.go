package wait

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// A shop has goods of a few kinds, and customers who need one of each of several.
type shop struct {
	sync.Mutex
	set    *Set
	stock  [3]int
	queues [3]Queue
	tries  int
	served []int
}

func newShop() *shop {
	s := new(shop)
	s.set = NewSet(s)
	return s
}

func (s *shop) FlushAndUnlock() {
	s.set.RetryLocked()
	s.Unlock()
}

func (s *shop) deliver(kind, n int) {
	s.Lock()
	s.stock[kind] += n
	s.set.SignalLocked(&s.queues[kind])
	s.FlushAndUnlock()
	synctest.Wait()
}

func (s *shop) enter(ctx context.Context, name int, line *Line, needs ...int) <-chan error {
	done := make(chan error, 1)
	go func() {
		done <- s.set.Wait(ctx, line, func() *Queue {
			s.tries++
			for _, kind := range needs {
				if s.stock[kind] == 0 {
					return &s.queues[kind]
				}
			}
			for _, kind := range needs {
				s.stock[kind]--
			}
			s.served = append(s.served, name)
			return nil
		})
	}()
	synctest.Wait()
	return done
}

func TestAChangeTriesOnlyThoseWhomItConcerns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShop()
		for i := range 1000 {
			s.enter(t.Context(), i, nil, i%2)
		}
		s.tries = 0
		s.deliver(1, 2)
		require.Equal(t, []int{1, 3}, s.served)
		require.Equal(t, 3, s.tries)
	})
}

func TestALineMovesBetweenQueuesAsOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, line := newShop(), new(Line)
		for i := range 1000 {
			s.enter(t.Context(), i, line, 0, 1)
		}
		s.tries = 0
		for range 10 {
			s.deliver(0, 1)
			s.deliver(1, 1)
		}
		require.Len(t, s.served, 10)
		require.Equal(t, 30, s.tries)
	})
}

func TestWaitersGoInTheOrderInWhichTheyCame(t *testing.T) {
	for seed := range uint64(20) {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			s, lines := newShop(), []*Line{nil, {}, {}, {}}
			var cancels []context.CancelFunc
			var results []<-chan error
			var want []int
			for i := range 100 {
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				cancels = append(cancels, cancel)
				results = append(results, s.enter(ctx, i, lines[random.IntN(4)], random.IntN(2), 2))
				want = append(want, i)
			}
			s.deliver(1, 100) // so that the later half of those who move has to go in between
			s.deliver(0, 100)
			for _, i := range random.Perm(100)[:30] {
				cancels[i]()
				require.ErrorIs(t, <-results[i], context.Canceled)
				want = slices.DeleteFunc(want, func(name int) bool { return name == i })
			}
			for len(s.served) < len(want) {
				s.deliver(2, 1+random.IntN(5))
			}
			require.Equal(t, want, s.served)
			require.True(t, lines[1].emptyLocked())
			require.Zero(t, s.queues[2].Len())
		})
	}
}

func TestAWaiterThatGivesUpLetsTheNextGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, line := newShop(), new(Line)
		ctx, cancel := context.WithCancel(t.Context())
		s.enter(ctx, 0, line, 0)
		second := s.enter(t.Context(), 1, line)
		require.Empty(t, s.served)
		cancel()
		require.NoError(t, <-second)
	})
}
