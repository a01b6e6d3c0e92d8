package pipestream

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/triwire/triwire/pipestream/internal/clock"
	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// A waitReason is something that an attempt may wait for without being slow itself.
type waitReason int

// If an attempt's goroutines wait for several things at once, the first of these counts.
const (
	forSlot waitReason = iota
	forPayload
	forResult
	waitReasons
)

// An attemptClock is the context of an attempt that has a timeout. Its deadline moves by the time
// that the attempt waits for a slot, or for a link that is moving. A link that stalls uses up the time.
type attemptClock struct {
	context.Context // has the values and the cause
	cancel          context.CancelCauseFunc
	// done is not the channel of Context, or contexts derived from this one would take that one's Err.
	done    chan struct{}
	unwatch func() bool
	link    *linkMeter

	mu        sync.Mutex // guards the fields below
	err       error
	timer     *time.Timer
	deadline  time.Time
	countedTo time.Time // is how far waited is up to date
	waiting   [waitReasons]int
	waited    [waitReasons]time.Duration // has yet to move the deadline
	unjudged  [waitReasons]time.Duration // has moved it, and was too short to show whether the link moves

	read     int64           // counts the payload's bytes
	payload  ledger.Patience // looks at read
	inbound  ledger.Patience // looks at the link, for the payloads that are ahead
	outbound linkPatience
}

type attemptClockKey struct{}

// newAttemptClock returns a running clock, which the caller has to stop.
func newAttemptClock(parent context.Context, deadline time.Time, r *receiver) *attemptClock {
	now := time.Now()
	link := r.engine.link
	c := &attemptClock{
		done:      make(chan struct{}),
		link:      link,
		deadline:  deadline,
		countedTo: now,
		payload:   ledger.NewPatience(0, 0, math.MaxInt64/8),
		inbound:   ledger.NewPatience(link.Traffic(ledger.Inbound), 0, r.payloadBytes.Load()),
		outbound:  link.patience(ledger.Outbound, 0),
	}
	c.Context, c.cancel = context.WithCancelCause(context.WithoutCancel(parent))

	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer = time.AfterFunc(deadline.Sub(now), c.expire)
	c.unwatch = context.AfterFunc(parent, func() { c.end(context.Cause(parent)) })
	if parent.Err() != nil {
		c.endLocked(context.Cause(parent))
	}
	return c
}

// clockOf returns the clock of the attempt that ctx belongs to, or nil.
func clockOf(ctx context.Context) *attemptClock {
	c, _ := ctx.Value(attemptClockKey{}).(*attemptClock)
	return c
}

func (c *attemptClock) Value(key any) any {
	if key == (clock.Key{}) || key == (attemptClockKey{}) {
		return c
	}
	return c.Context.Value(key)
}

func (c *attemptClock) Done() <-chan struct{} { return c.done }

func (c *attemptClock) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Deadline returns when the attempt times out if it waits for nothing more.
func (c *attemptClock) Deadline() (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.countLocked()
	deadline := c.deadline
	for _, waited := range c.waited {
		deadline = deadline.Add(waited)
	}
	return deadline, true
}

// beginWait stops the clock, which may be nil, until endWait.
func (c *attemptClock) beginWait(reason waitReason) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.countLocked()
	c.waiting[reason]++
}

// endWait ends a wait, which brought so many bytes of the payload.
func (c *attemptClock) endWait(reason waitReason, read int) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.countLocked()
	c.waiting[reason]--
	c.read += int64(read)
}

// Pause implements [clock.Clock].
func (c *attemptClock) Pause() { c.beginWait(forSlot) }

// Resume implements [clock.Clock].
func (c *attemptClock) Resume() { c.endWait(forSlot, 0) }

// countLocked brings waited up to date.
func (c *attemptClock) countLocked() {
	now := time.Now()
	elapsed := now.Sub(c.countedTo)
	c.countedTo = now
	for reason, waiting := range c.waiting {
		if waiting > 0 {
			c.waited[reason] += elapsed
			return
		}
	}
}

// expire ends the attempt, unless its waits have earned it more time.
func (c *attemptClock) expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	c.settleLocked()
	if left := c.deadline.Sub(c.countedTo); left > 0 {
		c.timer.Reset(left)
		return
	}
	c.endLocked(errAttemptTimedOut)
}

// settleLocked moves the deadline by the waits since the last look, as far as they are excused.
func (c *attemptClock) settleLocked() {
	c.countLocked()
	waited := c.waited
	c.waited = [waitReasons]time.Duration{}

	c.deadline = c.deadline.Add(waited[forSlot])
	if c.excuseLocked(forPayload, waited[forPayload]) {
		c.deadline = c.deadline.Add(waited[forPayload])
	}
	if c.excuseLocked(forResult, waited[forResult]) {
		c.deadline = c.deadline.Add(waited[forResult])
	}
}

// excuseLocked reports whether a further wait for the link was one for a link that moves.
func (c *attemptClock) excuseLocked(reason waitReason, waited time.Duration) bool {
	c.unjudged[reason] += waited
	unjudged := c.unjudged[reason]
	if unjudged < c.link.longestPause() {
		return true
	}

	c.unjudged[reason] = 0
	if reason == forResult {
		return c.outbound.renew(unjudged)
	}
	payloadMoved := c.payload.Renew(c.read, unjudged)
	othersMoved := c.inbound.Renew(c.link.Traffic(ledger.Inbound), unjudged)
	return payloadMoved || othersMoved
}

// stop ends the context, and returns the deadline for a further attempt that goes on with this one's time.
func (c *attemptClock) stop() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.settleLocked()
	c.endLocked(context.Canceled)
	return c.deadline
}

func (c *attemptClock) end(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endLocked(cause)
}

func (c *attemptClock) endLocked(cause error) {
	if c.err != nil {
		return
	}
	c.err = context.Canceled
	if errors.Is(cause, errAttemptTimedOut) {
		c.err = context.DeadlineExceeded
	}
	c.timer.Stop()
	c.unwatch()
	c.cancel(cause)
	close(c.done)
}
