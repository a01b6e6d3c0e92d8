package lazily

import "context"

// A fifoMutex is a lock that is granted in the order in which it was asked for, and whose
// wait a context can end. An unlock wakes only the next in line.
//
// It is a channel with room for one, because the runtime queues blocked senders in order.
type fifoMutex chan struct{}

func newFIFOMutex() fifoMutex { return make(fifoMutex, 1) }

// lock waits for the lock. If ctx ends first, lock returns its cause.
func (m fifoMutex) lock(ctx context.Context) error {
	if m.tryLock() {
		return nil
	}
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// tryLock takes the lock if it is free, and reports whether it did.
func (m fifoMutex) tryLock() bool {
	select {
	case m <- struct{}{}:
		return true
	default:
		return false
	}
}

func (m fifoMutex) unlock() { <-m }
