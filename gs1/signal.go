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

func (s *signal) notify() {
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// until returns once ready is true. It lets go of mu while it waits.
func (s *signal) until(ctx context.Context, mu *sync.Mutex, ready func() bool) error {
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
