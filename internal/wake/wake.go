// Package wake has two ways to wake goroutines that wait in a select: a [Signal] for
// the one goroutine that does some work, and an [Event] for all who wait for a change.
package wake

import (
	"context"
	"sync"
)

// A Signal tells one goroutine, which receives from it, that there is work. One that is sent
// while that goroutine is busy is kept for its next wait, and further ones merge with it.
type Signal chan struct{}

// NewSignal returns a Signal that has not been sent.
func NewSignal() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default: // One is pending already.
	}
}

// An Event is a condition variable that can be waited for in a select, and that costs nothing
// while nobody waits. The zero value is ready. Its methods need the lock that guards what changes.
type Event struct {
	happened chan struct{} // is nil while nobody waits
}

// Next returns a channel that the next Broadcast closes.
func (e *Event) Next() <-chan struct{} {
	if e.happened == nil {
		e.happened = make(chan struct{})
	}
	return e.happened
}

// Broadcast wakes every waiter.
func (e *Event) Broadcast() {
	if e.happened != nil {
		close(e.happened)
		e.happened = nil
	}
}

// WaitUntil returns once ready reports true, or ctx ends. mu must be held. It is
// released during the wait, and held whenever ready is called.
func (e *Event) WaitUntil(ctx context.Context, mu sync.Locker, ready func() bool) error {
	for !ready() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}

		next := e.Next()
		mu.Unlock()
		select {
		case <-next:
		case <-ctx.Done():
		}
		mu.Lock()
	}
	return nil
}
