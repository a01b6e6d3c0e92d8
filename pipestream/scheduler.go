package pipestream

import (
	"container/list"
	"context"
)

// A scheduler hands out the Options.MaxHandlers slots, first come, first served.
// An entity holds a slot only while the application's code runs for it, and not
// while it is yielded or between retries.
type scheduler struct {
	conn   *Conn
	engine *engine

	// The engine's mutex guards these.
	running  int       // counts the slots that are taken
	queue    list.List // has each *inbound that waits, and is empty while a slot is free
	due      *job      // has a slot, and gets its goroutine when the mutex is released
	attempts Attempts
}

func newScheduler(c *Conn) *scheduler {
	return &scheduler{conn: c, engine: c.engine}
}

// enqueueLocked gives an entity a slot, now or when its turn comes.
func (s *scheduler) enqueueLocked(in *inbound) {
	if s.running < s.engine.opts.MaxHandlers {
		s.startLocked(in)
		return
	}
	in.queued = s.queue.PushBack(in)
}

// dequeueLocked takes an entity out of the queue, if it is there.
func (s *scheduler) dequeueLocked(in *inbound) {
	if in.queued != nil {
		s.queue.Remove(in.queued)
		in.queued = nil
	}
}

// freeSlotLocked passes a slot on to the entity that has waited longest.
func (s *scheduler) freeSlotLocked() {
	s.running--
	if front := s.queue.Front(); front != nil {
		in := front.Value.(*inbound)
		s.dequeueLocked(in)
		s.startLocked(in)
	}
}

// startLocked gives a free slot to the entity's paused job, or else to a new one.
func (s *scheduler) startLocked(in *inbound) {
	s.running++
	if in.turn != nil {
		close(in.turn)
		in.turn = nil
		return
	}
	// Only one job can be handed to the goroutine that releases the mutex.
	if s.due != nil {
		go s.due.run()
	}
	s.due = newJobLocked(s.conn, in)
}

// takeDueLocked returns the job that the caller has to run or start, or nil.
func (s *scheduler) takeDueLocked() *job {
	due := s.due
	s.due = nil
	return due
}

// releaseSlotLocked frees the job's slot, if it has one.
func (s *scheduler) releaseSlotLocked(j *job) {
	if j.hasSlot {
		j.hasSlot = false
		s.freeSlotLocked()
	}
}

// regainSlot waits for a paused job's next turn, and tells the peer that it goes on.
func (s *scheduler) regainSlot(ctx context.Context, j *job) error {
	e := s.engine
	turn := make(chan struct{})
	e.update(func() {
		j.in.turn = turn
		s.enqueueLocked(j.in)
	})
	select {
	case <-turn:
	case <-ctx.Done():
	}

	e.Lock()
	defer e.FlushAndUnlock()
	// The turn may have come just as ctx ended. Then the job has a slot to give back.
	j.hasSlot = j.in.turn == nil
	j.in.turn = nil
	s.dequeueLocked(j.in)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	e.ledger.Proceed(j.in.rec)
	return nil
}
