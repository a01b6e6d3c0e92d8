package gs1

import (
	"context"
	"sync"
)

// A signal is a condition variable that can be waited for with a context, or
// in a select. Its owner's mutex guards it.
type signal struct{ ch chan struct{} }

// next returns a channel that the next notify closes.
func (s *signal) next() <-chan struct{} {
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// notify wakes every waiter.
func (s *signal) notify() {
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// waitUntil returns once ready reports true, or ctx ends. mu must be held. It is
// released during the wait, and held whenever ready is called.
func (s *signal) waitUntil(ctx context.Context, mu *sync.Mutex, ready func() bool) error {
	for !ready() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		next := s.next()
		mu.Unlock()
		select {
		case <-next:
		case <-ctx.Done():
		}
		mu.Lock()
	}
	return nil
}
