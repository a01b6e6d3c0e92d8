package pipestream

import (
	"context"
	"slices"
)

// A locker is a mutex whose release acts on what changed while it was held.
type locker interface {
	Lock()
	FlushAndUnlock()
}

// A waitList is the goroutines that wait for the state under one mutex.
type waitList struct {
	locker  locker
	waiters []*waiter
}

type waiter struct {
	try  func() bool
	done chan struct{}
}

// await calls try with the mutex held, now and after each change, until it
// returns true. Whoever made the change makes the call, so that try can take
// what it was waiting for before anyone else, and no goroutine wakes in vain.
func (l *waitList) await(ctx context.Context, try func() bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	l.locker.Lock()
	if try() {
		l.locker.FlushAndUnlock()
		return nil
	}
	w := &waiter{try: try, done: make(chan struct{})}
	l.waiters = append(l.waiters, w)
	l.locker.FlushAndUnlock()

	select {
	case <-w.done:
		return nil
	case <-ctx.Done():
	}
	l.locker.Lock()
	defer l.locker.FlushAndUnlock()
	i := slices.Index(l.waiters, w)
	if i < 0 {
		return nil
	}
	l.waiters = slices.Delete(l.waiters, i, i+1)
	return context.Cause(ctx)
}

// retryLocked tries every waiter, and reports whether any had its way.
func (l *waitList) retryLocked() bool {
	before := len(l.waiters)
	l.waiters = slices.DeleteFunc(l.waiters, func(w *waiter) bool {
		if !w.try() {
			return false
		}
		close(w.done)
		return true
	})
	return len(l.waiters) < before
}
