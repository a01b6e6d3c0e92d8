package gs1

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/wake"
)

// A waitQueue admits callers first in, first out, to something that each of them
// uses up, such as room in a queue. Only the first watches for that, and the others
// sleep until it has left. Its owner's mutex guards it, and its zero value is empty.
type waitQueue struct {
	waiting int
	front   fifo.Mutex // is held by the first waiter
	changed wake.Event // wakes the first waiter
}

// wait returns once every earlier caller has left and ready reports true, or ctx
// ends. mu must be held, as for [wake.Event.WaitUntil].
func (q *waitQueue) wait(ctx context.Context, mu *sync.Mutex, ready func() bool) error {
	if q.waiting == 0 && ready() {
		return nil
	}
	if q.front == nil {
		q.front = fifo.NewMutex()
	}
	q.waiting++
	defer func() { q.waiting-- }()

	if err := q.reachFront(ctx, mu); err != nil {
		return err
	}
	// The next waiter needs mu to look, and so sees what this caller has used up.
	defer q.front.Unlock()
	return q.changed.WaitUntil(ctx, mu, ready)
}

// reachFront releases mu for as long as earlier callers are waiting.
func (q *waitQueue) reachFront(ctx context.Context, mu *sync.Mutex) error {
	if q.waiting == 1 && q.front.TryLock() {
		return nil
	}
	mu.Unlock()
	defer mu.Lock()
	return q.front.Lock(ctx)
}

// wakeFirst has the first waiter look again.
func (q *waitQueue) wakeFirst() { q.changed.Broadcast() }

// thresholds lets callers wait for a count that only rises, each for a value of its
// own. Its owner's mutex guards it, and its zero value has no waiters.
type thresholds struct {
	pending []*threshold // in ascending order
}

// A threshold is a value that some callers wait for.
type threshold struct {
	value   uint64
	waiters int
	reached chan struct{}
}

// wait returns once reach is called with at least value, which the count must still
// be below, or ctx ends, or giveUp is closed. The caller then looks at the count to
// see which it was. mu must be held, and is released during the wait.
func (t *thresholds) wait(ctx context.Context, mu *sync.Mutex, value uint64, giveUp <-chan struct{}) {
	i, found := t.find(value)
	if !found {
		t.pending = slices.Insert(t.pending, i, &threshold{value: value, reached: make(chan struct{})})
	}
	awaited := t.pending[i]
	awaited.waiters++

	mu.Unlock()
	select {
	case <-awaited.reached:
	case <-ctx.Done():
	case <-giveUp:
	}
	mu.Lock()

	awaited.waiters--
	if awaited.waiters > 0 {
		return
	}
	if i, found := t.find(value); found {
		t.pending = slices.Delete(t.pending, i, i+1)
	}
}

// find returns the index that value has among the pending ones, or would have.
func (t *thresholds) find(value uint64) (i int, found bool) {
	return slices.BinarySearchFunc(t.pending, value, func(pending *threshold, value uint64) int {
		return cmp.Compare(pending.value, value)
	})
}

// reach wakes those who wait for count or less.
func (t *thresholds) reach(count uint64) {
	for len(t.pending) > 0 && t.pending[0].value <= count {
		close(t.pending[0].reached)
		t.pending[0] = nil
		t.pending = t.pending[1:]
	}
}
