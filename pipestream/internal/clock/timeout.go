package clock

import (
	"context"
	"errors"
	"sync"
	"time"
)

// A timeoutContext is what [WithTimeout] returns.
type timeoutContext struct {
	context.Context // has the values and the cause
	cause           error
	// done is not the channel of Context, or contexts derived from this one would take that one's Err.
	done      chan struct{}
	closeOnce sync.Once

	// The mutex of branch guards the fields below it.
	branch   branch
	timer    *time.Timer
	deadline time.Time
	pausedAt time.Time // is zero while the clock runs
}

// WithTimeout is [context.WithTimeoutCause], with a timeout that [Pause] stops. cause must not be nil.
func WithTimeout(parent context.Context, timeout time.Duration, cause error) (context.Context, context.CancelFunc) {
	inner, cancel := context.WithCancelCause(parent)
	c := &timeoutContext{Context: inner, cause: cause, done: make(chan struct{}), deadline: time.Now().Add(timeout)}
	c.branch.outer = From(parent)
	c.branch.onChange = c.setPausedLocked
	c.timer = time.AfterFunc(timeout, func() { cancel(cause) })
	unwatch := context.AfterFunc(inner, c.end)

	return c, func() {
		unwatch()
		cancel(nil)
		c.end()
	}
}

func (c *timeoutContext) setPausedLocked(paused bool) {
	now := time.Now()
	if paused {
		c.pausedAt = now
		c.timer.Stop()
		return
	}
	c.deadline = c.deadline.Add(now.Sub(c.pausedAt))
	c.pausedAt = time.Time{}
	c.timer.Reset(c.deadline.Sub(now))
}

func (c *timeoutContext) end() {
	c.closeOnce.Do(func() {
		c.branch.end()
		c.timer.Stop()
		close(c.done)
	})
}

func (c *timeoutContext) Value(key any) any {
	if key == (Key{}) {
		return &c.branch
	}
	return c.Context.Value(key)
}

func (c *timeoutContext) Done() <-chan struct{} { return c.done }

func (c *timeoutContext) Err() error {
	err := c.Context.Err()
	if err == nil {
		return nil
	}
	c.end() // Done has to be closed by the time that there is an error.
	if errors.Is(context.Cause(c.Context), c.cause) {
		return context.DeadlineExceeded
	}
	return err
}

// Deadline returns when the context times out if it waits for nothing more.
func (c *timeoutContext) Deadline() (time.Time, bool) {
	c.branch.mu.Lock()
	deadline := c.deadline
	if !c.pausedAt.IsZero() {
		deadline = deadline.Add(time.Since(c.pausedAt))
	}
	c.branch.mu.Unlock()

	if outer, ok := c.Context.Deadline(); ok && outer.Before(deadline) {
		return outer, true
	}
	return deadline, true
}
