package pipestream

import (
	"container/list"
	"context"

	"github.com/triwire/triwire/pipestream/internal/slot"
)

// A scheduler hands out the Options.MaxHandlers slots, first come, first served.
// An entity holds a slot only while the application's code runs for it, and not
// while it is yielded or between retries.
//
// Under Server.MaxHandlers, each call of that code, and each part that it runs in parallel, also needs
// one of the Server's slots. That is taken second and given back first, and is not held across the network.
type scheduler struct {
	conn   *Conn
	engine *engine
	share  *slot.Share // is nil unless the Server has a limit
	meter  handlerMeter

	// The engine's mutex guards these.
	running  int       // counts the slots that are taken
	queue    list.List // has each *inbound that waits, and is empty while a slot is free
	resuming list.List // has a channel for each call that waits to go on, and is served before queue
	due      *job      // has a slot, and gets its goroutine when the mutex is released
	attempts Attempts
}

func newScheduler(c *Conn) *scheduler {
	s := &scheduler{conn: c, engine: c.engine}
	s.meter.began = c.engine.began
	if limit := c.engine.opts.serverLimit; limit != nil {
		s.share = limit.NewShare()
		c.engine.waiters.Blocking = s.lendSlot
	}
	return s
}

// lendSlot has a handler do without its slot while it waits for its own connection, until
// it calls the function that is returned. The peer may need a handler of ours to answer,
// and could never get one if every slot of the Server were held by such a wait.
func (s *scheduler) lendSlot(ctx context.Context) (unblocked func()) {
	c, ok := slot.From(ctx).(*call)
	if !ok || c.scheduler != s {
		return func() {}
	}
	c.Leave()
	return func() {
		_ = c.Enter(c.Context) // it fails only once the handler is cancelled
	}
}

// acquireShared waits for a slot of the Server's, if that has a limit.
func (s *scheduler) acquireShared(ctx context.Context, urgent bool) error {
	if s.share == nil {
		return nil
	}
	return s.share.Acquire(ctx, urgent)
}

func (s *scheduler) releaseShared() {
	if s.share != nil {
		s.share.Release()
	}
}

// queuedLocked returns the number of entities that wait for a slot.
func (s *scheduler) queuedLocked() int {
	queued := s.queue.Len() + s.resuming.Len()
	if s.share != nil {
		queued += s.share.Waiting()
	}
	return queued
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
	if front := s.resuming.Front(); front != nil {
		turn := s.resuming.Remove(front).(chan struct{})
		close(turn)
		return
	}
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

// acquireFirst waits for a slot of the connection's, for a call that gave it up. It goes
// ahead of entities that have not begun, since it holds memory.
func (s *scheduler) acquireFirst(ctx context.Context) error {
	e := s.engine
	e.mu.Lock()
	if s.running < e.opts.MaxHandlers {
		s.running++
		e.mu.Unlock()
		return nil
	}
	turn := make(chan struct{})
	waiter := s.resuming.PushBack(turn)
	e.mu.Unlock()

	select {
	case <-turn:
		return nil
	case <-ctx.Done():
	}

	e.Lock()
	defer e.FlushAndUnlock()
	select {
	case <-turn:
		s.freeSlotLocked() // The turn came just as ctx ended.
	default:
		s.resuming.Remove(waiter)
	}
	return context.Cause(ctx)
}
