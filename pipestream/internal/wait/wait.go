// Package wait lets goroutines wait for state that one mutex guards, so that a
// change costs the same beside ten waiters as beside ten thousand.
//
// A waiter brings a try function, which either does what the waiter came for, or
// returns the [Queue] of the one thing that it lacks. Whoever changes that thing
// signals the Queue. Before the mutex is released, the Queue's oldest waiter is
// tried again, and the next only if that one has left. So no goroutine wakes in
// vain, and nobody can take a waiter's place between the change and its waking.
//
// Waiters are always tried in the order in which they came, over all queues.
package wait

import (
	"container/heap"
	"context"
)

// A Locker is the mutex that guards a Set, its queues and its lines.
type Locker interface {
	Lock()
	// FlushAndUnlock calls [Set.RetryLocked], and then releases the mutex.
	FlushAndUnlock()
}

// A Set is the waiters of one mutex.
type Set struct {
	// Blocking, if set before the first wait, is what Block calls.
	Blocking func(ctx context.Context) (unblocked func())

	locker     Locker
	lastTicket uint64
	waiting    int
	due        byTicket // to be tried again; empty whenever the mutex is free
}

// NewSet returns an empty Set.
func NewSet(locker Locker) *Set { return &Set{locker: locker} }

// Block says that a goroutine with that context is about to block, until it calls unblocked.
// Wait does so itself. The caller must not hold the mutex at either time.
func (s *Set) Block(ctx context.Context) (unblocked func()) {
	if s.Blocking == nil {
		return func() {}
	}
	return s.Blocking(ctx)
}

// LenLocked returns the number of waiters.
func (s *Set) LenLocked() int { return s.waiting }

// A Line is waiters of which only the oldest is in a Queue, such as the senders
// of one tree. It keeps them in order, and keeps a crowd from moving between
// queues together. The zero value is empty.
type Line struct {
	front  *waiter
	behind Queue
}

// emptyLocked reports whether nobody waits in the Line, which may be nil.
func (l *Line) emptyLocked() bool { return l == nil || l.front == nil }

type waiter struct {
	ticket uint64
	try    func() *Queue
	line   *Line // or nil
	done   chan struct{}

	queue *Queue // where it is now, or nil
	index int    // in queue
	due   bool   // it is in Set.due
	left  bool   // it has had its way, or given up
}

// Wait calls try until that returns nil, or ctx ends. Each call has the mutex, and
// may be on any goroutine. If line is not nil, its earlier waiters go first.
// The caller must not hold the mutex.
func (s *Set) Wait(ctx context.Context, line *Line, try func() *Queue) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.locker.Lock()
	w := s.enterLocked(line, try)
	s.locker.FlushAndUnlock()
	if w == nil {
		return nil
	}

	defer s.Block(ctx)()
	select {
	case <-w.done:
		return nil
	case <-ctx.Done():
	}

	s.locker.Lock()
	defer s.locker.FlushAndUnlock()
	if w.left {
		return nil // It had its way just as ctx ended, and that cannot be taken back.
	}
	s.leaveLocked(w)
	return context.Cause(ctx)
}

// enterLocked puts a newcomer in its queue. It returns nil if there is nothing to wait for.
func (s *Set) enterLocked(line *Line, try func() *Queue) *waiter {
	var queue *Queue
	if line.emptyLocked() {
		queue = try()
	} else {
		queue = &line.behind
	}
	if queue == nil {
		return nil
	}

	s.waiting++
	s.lastTicket++
	w := &waiter{ticket: s.lastTicket, try: try, line: line, done: make(chan struct{})}
	if line != nil && line.front == nil {
		line.front = w
	}
	queue.add(w)
	return w
}

// SignalLocked says that what q stands for may be available. If its oldest waiter
// is then still held up in q, the rest are taken to be as well.
func (s *Set) SignalLocked(q *Queue) {
	if q.Len() > 0 {
		s.markDueLocked(q.oldest())
	}
}

// BroadcastLocked is SignalLocked for a Queue in which a later waiter may fare better than an earlier.
func (s *Set) BroadcastLocked(q *Queue) {
	for _, w := range q.waiters.byTicket {
		s.markDueLocked(w)
	}
}

// SignalLineLocked has the front of a Line tried again, whichever Queue it is in.
func (s *Set) SignalLineLocked(l *Line) {
	if l.front != nil {
		s.markDueLocked(l.front)
	}
}

func (s *Set) markDueLocked(w *waiter) {
	if !w.due {
		w.due = true
		heap.Push(&s.due, w)
	}
}

// RetryLocked tries the waiters that the signals concern, and reports whether any had its way.
func (s *Set) RetryLocked() bool {
	woke := false
	for len(s.due) > 0 {
		w := heap.Pop(&s.due).(*waiter)
		w.due = false
		if w.left {
			continue
		}

		queue := w.try()
		if queue == nil {
			s.leaveLocked(w)
			close(w.done)
			woke = true
		} else if queue != w.queue {
			s.dequeueLocked(w)
			queue.add(w)
		}
	}
	return woke
}

// leaveLocked removes a waiter for good, and gives those behind it their turn.
func (s *Set) leaveLocked(w *waiter) {
	s.waiting--
	w.left = true
	line := w.line
	if line != nil && line.front != w {
		line.behind.remove(w)
		return
	}

	s.dequeueLocked(w)
	if line == nil {
		return
	}
	line.front = nil
	if line.behind.Len() > 0 {
		line.front = line.behind.oldest()
		line.behind.remove(line.front)
		s.markDueLocked(line.front)
	}
}

// dequeueLocked takes a waiter out of its Queue, where it may have held up the next.
func (s *Set) dequeueLocked(w *waiter) {
	if queue := w.queue; queue != nil {
		queue.remove(w)
		s.SignalLocked(queue)
	}
}
