package pipestream

import (
	"context"
	"slices"
)

// A waiter is a goroutine in await.
type waiter struct {
	try  func() bool
	done chan struct{}
}

// await calls try with the lock held, now and after each change, until it
// returns true. Whoever made the change makes the call, so that try can take
// what it was waiting for before anyone else, and no goroutine wakes in vain.
func (c *Conn) await(ctx context.Context, try func() bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	c.lock()
	if try() {
		c.unlock()
		return nil
	}
	w := &waiter{try, make(chan struct{})}
	c.waiters = append(c.waiters, w)
	c.unlock()

	select {
	case <-w.done:
		return nil
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.Index(c.waiters, w)
	if i < 0 {
		return nil
	}
	c.waiters = slices.Delete(c.waiters, i, i+1)
	return context.Cause(ctx)
}

// wakeWaiters reports whether any of them got its way.
func (c *Conn) wakeWaiters() bool {
	before := len(c.waiters)
	c.waiters = slices.DeleteFunc(c.waiters, func(w *waiter) bool {
		if !w.try() {
			return false
		}
		close(w.done)
		return true
	})
	return len(c.waiters) < before
}
