package pipestream

import (
	"context"
	"slices"
)

// A slot is one of the Options.MaxHandlers places. An entity holds one only while
// the application's code runs for it, and not while it is yielded or between retries.

func (c *Conn) startHandlers() {
	for len(c.queue) > 0 && c.handlers < c.opts.MaxHandlers {
		in := c.queue[0]
		c.queue[0], c.queue, in.queued = nil, c.queue[1:], false
		if c.handlers++; in.turn != nil {
			close(in.turn)
			in.turn = nil
			continue
		}
		if c.due != nil {
			c.crew.Go(c.due.handle)
		}
		c.due = c.newJob(in)
	}
}

func (c *Conn) enqueue(in *inbound) {
	c.queue, in.queued = append(c.queue, in), true
	c.startHandlers()
}

func (c *Conn) leaveQueue(in *inbound) {
	if in.queued {
		i := slices.Index(c.queue, in)
		c.queue, in.queued = slices.Delete(c.queue, i, i+1), false
	}
}

func (c *Conn) freeSlot() {
	c.handlers--
	c.startHandlers()
}

// releaseSlot does nothing if the job has none.
func (j *job) releaseSlot() {
	if j.hasSlot {
		j.hasSlot = false
		j.conn.update(j.conn.freeSlot)
	}
}

// regainSlot waits for the job's next turn, and tells the peer that it goes on.
func (j *job) regainSlot(ctx context.Context) error {
	c, turn := j.conn, make(chan struct{})
	c.update(func() {
		j.in.turn = turn
		c.enqueue(j.in)
	})
	select {
	case <-turn:
	case <-ctx.Done():
	}
	c.lock()
	defer c.unlock()
	if j.hasSlot = j.in.turn == nil; !j.hasSlot {
		c.leaveQueue(j.in)
		j.in.turn = nil
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	c.ledger.Proceed(j.in.rec)
	return nil
}
