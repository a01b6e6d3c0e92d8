package fifo

import "context"

// A Mutex is a lock that is granted in the order in which it was asked for, and whose
// wait a context can end. An Unlock wakes only the next in line.
//
// It is a channel with room for one, because the runtime queues blocked senders in order.
type Mutex chan struct{}

// NewMutex returns a Mutex that is free.
func NewMutex() Mutex { return make(Mutex, 1) }

// Lock waits for the lock. If ctx ends first, Lock returns its cause.
func (m Mutex) Lock(ctx context.Context) error {
	if m.TryLock() {
		return nil
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// TryLock takes the lock if it is free, and reports whether it did.
func (m Mutex) TryLock() bool {
	select {
	case m <- struct{}{}:
		return true
	default:
		return false
	}
}

// Unlock passes the lock on to whoever has waited longest.
func (m Mutex) Unlock() { <-m }
