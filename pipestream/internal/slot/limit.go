package slot

import (
	"container/list"
	"context"
	"sync"
)

// A Limit is a number of slots that several parties share. A slot that becomes free
// goes to the waiting party that has the fewest, and among those to the one that has
// waited longest. So how much a party has queued, and how long its work takes, gain
// it nothing. A Limit knows only of the parties that wait.
type Limit struct {
	mu      sync.Mutex // guards the fields below, and those of each Share
	free    int
	waiting int          // counts the Shares in levels, and is 0 while a slot is free
	levels  []*list.List // has each *Share that waits, under the number of slots that it holds
	lowest  int          // no level below it has a Share
}

// NewLimit returns a Limit of so many slots.
func NewLimit(slots int) *Limit { return &Limit{free: slots} }

// A Share is one party's use of a Limit. It is safe for concurrent use, and needs no closing.
type Share struct {
	limit *Limit

	held    int
	waiters list.List     // has a channel for each call of Acquire, which is closed to grant it a slot
	place   *list.Element // is where the Share is in its level, or nil
}

// NewShare returns the Share of one more party.
func (l *Limit) NewShare() *Share { return &Share{limit: l} }

// Acquire waits for a slot, or for the end of ctx. An urgent call goes ahead of the
// party's others, though not of other parties.
func (s *Share) Acquire(ctx context.Context, urgent bool) error {
	l := s.limit
	l.mu.Lock()
	if l.free > 0 {
		l.free--
		s.held++
		l.mu.Unlock()
		return nil
	}
	granted := make(chan struct{})
	waiter := s.waiters.PushBack(granted)
	if urgent {
		s.waiters.MoveToFront(waiter)
	}
	s.joinLevelLocked()
	l.mu.Unlock()

	select {
	case <-granted:
		return nil
	case <-ctx.Done():
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-granted:
		s.releaseLocked() // The slot came just as ctx ended.
	default:
		s.waiters.Remove(waiter)
		if s.waiters.Len() == 0 {
			s.leaveLevelLocked()
		}
	}
	return context.Cause(ctx)
}

// Release gives back a slot that Acquire has returned.
func (s *Share) Release() {
	s.limit.mu.Lock()
	defer s.limit.mu.Unlock()
	s.releaseLocked()
}

// Waiting returns the number of calls of Acquire that wait.
func (s *Share) Waiting() int {
	s.limit.mu.Lock()
	defer s.limit.mu.Unlock()
	return s.waiters.Len()
}

func (s *Share) releaseLocked() {
	s.countLocked(-1)

	l := s.limit
	if l.waiting == 0 {
		l.free++
		return
	}
	for l.levels[l.lowest].Len() == 0 {
		l.lowest++
	}
	next := l.levels[l.lowest].Front().Value.(*Share)
	granted := next.waiters.Remove(next.waiters.Front()).(chan struct{})
	close(granted)
	next.countLocked(+1)
}

// countLocked changes the number of slots that s holds, and with that its level.
func (s *Share) countLocked(delta int) {
	s.leaveLevelLocked()
	s.held += delta
	s.joinLevelLocked()
}

// joinLevelLocked puts s last in its level, if it has waiters and is not there yet.
func (s *Share) joinLevelLocked() {
	if s.place != nil || s.waiters.Len() == 0 {
		return
	}
	l := s.limit
	for len(l.levels) <= s.held {
		l.levels = append(l.levels, list.New())
	}
	if l.waiting == 0 || s.held < l.lowest {
		l.lowest = s.held
	}
	s.place = l.levels[s.held].PushBack(s)
	l.waiting++
}

func (s *Share) leaveLevelLocked() {
	if s.place == nil {
		return
	}
	s.limit.levels[s.held].Remove(s.place)
	s.place = nil
	s.limit.waiting--
}
