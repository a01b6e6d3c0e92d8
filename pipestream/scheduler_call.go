package pipestream

import (
	"context"
	"sync"
	"time"

	"github.com/triwire/triwire/pipestream/internal/clock"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/slot"
)

// A call is one run of the application's code, as the scheduler sees it. It has the job's
// slot for as long as any of its goroutines is at work, which may be after the code has returned.
// Under Server.MaxHandlers, each of those goroutines has one of the Server's slots too.
//
// It is also that code's context, in which stages find it as their [slot.Holder] and
// their [retry.Supervisor]. That saves two allocations for each entity.
type call struct {
	context.Context
	scheduler *scheduler
	subject   subject

	mu       sync.Mutex    // guards the fields below, and is taken before the engine's mutex
	working  int           // counts the goroutines that are at work
	entering int           // counts those of them that still wait for a slot
	hasSlot  bool          // it has the connection's slot
	shared   int           // counts the Server's slots that it has, as if there were always a limit
	metered  bool          // Stats counts it as running
	regained chan struct{} // is set while a goroutine waits for the slot, and closed after that
	ended    bool
}

func (c *call) Value(key any) any {
	switch key.(type) {
	case slot.Key, retry.Key:
		return c
	default:
		return c.Context.Value(key)
	}
}

// begin starts a call for which the job has both slots.
func (c *call) begin() {
	c.working = 1
	c.hasSlot = true
	c.shared = 1
	c.metered = true
	c.scheduler.meter.add(+1)
}

// end is Leave for the goroutine that began the call. It gives back only the Server's slot,
// and reports whether the caller is left with the connection's.
func (c *call) end() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ended = true
	c.working--
	c.releaseSharedLocked()
	if !c.hasSlot || c.working > 0 {
		return false
	}
	c.hasSlot = false
	return true
}

// Leave implements [slot.Holder].
func (c *call) Leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.working--
	c.releaseLocked()
}

// Enter implements [slot.Holder].
func (c *call) Enter(ctx context.Context) error {
	resume := clock.Pause(ctx)
	defer resume()
	c.mu.Lock()
	defer c.mu.Unlock()

	c.working++
	c.entering++
	err := c.acquireLocked(ctx)
	c.entering--
	c.releaseLocked()
	return err
}

// acquireLocked waits for the slots of one more goroutine. It releases the mutex meanwhile.
func (c *call) acquireLocked(ctx context.Context) error {
	for c.working > 0 && !c.hasSlot {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if c.regained == nil {
			c.regainLocked(ctx)
		} else {
			c.awaitRegainLocked(ctx)
		}
	}
	if c.working <= 0 {
		return nil // The handler's own goroutines have left more often than they were counted.
	}

	c.mu.Unlock()
	err := c.scheduler.acquireShared(ctx, true)
	c.mu.Lock()
	if err == nil {
		c.shared++
	}
	return err
}

// regainLocked waits for the connection's slot, or for the end of ctx. It releases the mutex meanwhile.
func (c *call) regainLocked(ctx context.Context) {
	c.regained = make(chan struct{})
	c.mu.Unlock()
	err := c.scheduler.acquireFirst(ctx)
	c.mu.Lock()
	close(c.regained)
	c.regained = nil
	c.hasSlot = err == nil
}

// awaitRegainLocked waits for another goroutine's regainLocked. It releases the mutex meanwhile.
func (c *call) awaitRegainLocked(ctx context.Context) {
	regained := c.regained
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-regained:
	case <-ctx.Done():
	}
}

// releaseLocked gives back the slots that no goroutine needs.
func (c *call) releaseLocked() {
	c.releaseSharedLocked()
	if c.hasSlot && c.working <= 0 {
		c.hasSlot = false
		c.scheduler.engine.update(c.scheduler.freeSlotLocked)
	}
}

// releaseSharedLocked gives back the Server's slots that no goroutine needs, and brings Stats up to date.
func (c *call) releaseSharedLocked() {
	s := c.scheduler
	needed := max(c.working-c.entering, 0)
	surplus := max(c.shared-needed, 0)
	c.shared -= surplus

	switch isRunning := c.shared > 0; {
	case isRunning && !c.metered:
		s.meter.add(+1)
	case !isRunning && c.metered:
		s.meter.add(-1)
	}
	c.metered = c.shared > 0

	for range surplus {
		s.releaseShared()
	}
}

// update is [engine.update] for as long as the call has neither ended nor timed out. It reports whether it called f.
func (c *call) update(f func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.scheduler.engine
	e.Lock()
	defer e.FlushAndUnlock()
	if c.ended || c.Err() != nil {
		return false
	}
	f()
	return true
}

// MaxRetries implements [retry.Supervisor].
func (c *call) MaxRetries() int { return c.scheduler.engine.opts.MaxRetries }

// Retrying implements [retry.Supervisor].
func (c *call) Retrying(part string, retries int, wait time.Duration, cause error) {
	s := c.scheduler
	if c.update(func() { s.attempts.Retries++ }) {
		s.engine.notifier.logRetry(c.subject, part, retries, wait, cause)
	}
}
