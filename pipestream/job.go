package pipestream

import (
	"context"
	"errors"
	"time"

	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A job takes one of the peer's leaves through its attempts to its final status.
type job struct {
	conn    *Conn
	in      *inbound
	entity  *Entity // shared, until edit
	hasSlot bool
	cancel  context.CancelCauseFunc

	stream *wire.Payload // the payload as it arrives
	copy   *spool.Buffer // or, once it is verified, all of it

	pauses   int
	deadline time.Time // of the attempt, which goes on through yields
	node     *node     // of the attempt that succeeded
	redeemed *redemption
}

// edit returns an entity of the job's own.
func (j *job) edit() *Entity {
	j.entity = new(*j.entity)
	return j.entity
}

func (j *job) handle(ctx context.Context, isTree bool) {
	var fault *wire.Error
	defer func() { j.conclude(fault) }()
	guard(j.conn.log, func() {
		if isTree {
			fault = j.gather(ctx)
		} else {
			fault = j.run(ctx)
		}
	}, func(crash *wire.Error) { fault = crash })
}

// conclude gives back what the job holds before the peer hears of its end, so
// that a claim whose redemption failed can be redeemed again at once.
func (j *job) conclude(fault *wire.Error) {
	if j.redeemed != nil {
		_ = j.redeemed.lease.Close() // a lease that is left over ends with the store
	}
	if j.copy != nil {
		j.copy.Close()
	}
	c := j.conn
	c.lock()
	if fault == nil && j.node != nil {
		c.passUp(j.in, j.node)
	}
	if c.conclude(j.in, fault); j.hasSlot {
		c.freeSlot()
	}
	c.unlock()
	j.cancel(nil)
}

// policy returns what applies to the leaf. known is false while a plain peer's
// parent has yet to send the header that may have one.
func (j *job) policy() (_ Policy, known bool) {
	c := j.conn
	if c.limits.Layer < 2 {
		return Policy{}, true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	rec := j.in.rec
	if rec.Parent == nil || rec.Policy != nil && c.limits.Extension {
		return j.entity.Policy.resolved(c.opts.MaxRetries), true
	}
	return decodePolicy(rec.Parent.Policy).resolved(c.opts.MaxRetries), c.inbound[rec.Parent] != nil
}

func (j *job) run(ctx context.Context) *wire.Error {
	policy, known := j.policy()
	if fault := j.prepare(ctx, j.conn.opts.VerifyFirst || policy.needsCopy() || !known); fault != nil {
		return j.giveUp(fault, false)
	}
	ctx = traceOf(ctx, j.entity)
	for {
		if j.deadline.IsZero() && policy.Timeout > 0 {
			j.deadline = time.Now().Add(policy.Timeout)
		}
		w, err := j.attempt(ctx)
		if err == nil {
			return j.commit(ctx, w)
		}
		if y, ok := errors.AsType[*Yield](err); ok {
			if err = j.yield(ctx, y); err == nil {
				continue
			}
		}
		if d, ok := errors.AsType[*Deferral](err); ok {
			return j.putAside(ctx, d.At, wire.Errorf(wire.PutAside, "%s", d.Error()))
		}
		policy, _ = j.policy()
		if fault := j.recover(ctx, policy, err); fault != nil {
			return fault
		}
	}
}

// prepare readies the payload: the entity's own, or that of the claim which it redeems.
func (j *job) prepare(ctx context.Context, copyFirst bool) *wire.Error {
	j.stream = j.conn.payloadOf(j.in)
	if claim, ok := j.in.header.Metadata[wire.KeyClaim]; ok {
		return j.beginRedemption(ctx, claim)
	}
	if copyFirst {
		return j.ensureCopy()
	}
	return nil
}

// ensureCopy verifies and spools the payload, if that has not been done.
func (j *job) ensureCopy() *wire.Error {
	if j.copy != nil {
		return nil
	}
	if j.stream.Offset() > 0 {
		return wire.Errorf(wire.HandlerFailed, "the handler cannot pause, since it has read from a payload that was not spooled (Options.VerifyFirst)")
	}
	whole := j.conn.receiving.NewBuffer()
	if _, err := copyBytes(whole, j.stream); err != nil {
		whole.Close()
		return transportFault(err)
	}
	j.copy = whole
	return nil
}

// commit sends the rest of the result. There is no retry from here on.
func (j *job) commit(ctx context.Context, w *ResultWriter) *wire.Error {
	defer w.close()
	if err := w.finish(); err != nil {
		return asFault(err, wire.HandlerFailed)
	}
	if j.redeemed != nil {
		return j.spend(ctx)
	}
	return nil
}

// recover does what the policy says about an attempt that failed. It returns nil
// if there is to be another.
func (j *job) recover(ctx context.Context, policy Policy, err error) *wire.Error {
	fault, timedOut := asFault(err, wire.HandlerFailed), err == errAttemptTimedOut
	action := policy.OnFailure
	if timedOut {
		action = policy.OnTimeout
	}
	switch {
	case ctx.Err() != nil || j.copy == nil:
	case action == Defer:
		return j.putAside(ctx, StoppingPoint{}, fault)
	case action == Retry && j.entity.Retries < policy.Retries:
		j.edit().Retries++
		return j.retry(ctx, fault, policy.RetryDelay)
	}
	return j.giveUp(fault, timedOut)
}

// retry starts the work over, after a delay.
func (j *job) retry(ctx context.Context, cause *wire.Error, delay time.Duration) *wire.Error {
	j.deadline, j.edit().Resumed = time.Time{}, nil
	j.pause(wire.Status{Stat: wire.Retrying}, cause, func() { j.conn.attempts.Retries++ })
	select {
	case <-time.After(delay):
	case <-ctx.Done():
	}
	if err := j.regainSlot(ctx); err != nil {
		return canceled(err)
	}
	return nil
}

// pause ends an attempt, and calls locked before the peer can hear of that.
func (j *job) pause(status wire.Status, cause *wire.Error, locked func()) {
	j.pauses++
	j.conn.update(func() {
		locked()
		j.conn.ledger.Pause(j.in.rec, status, cause)
	})
	j.releaseSlot()
}

// giveUp gives a fault the status that the policy asks for.
func (j *job) giveUp(fault *wire.Error, timedOut bool) *wire.Error {
	policy, _ := j.policy()
	ending := *fault
	switch {
	case fault.Code == wire.Canceled && j.copy == nil && !timedOut: // its stream was reset
	case timedOut && policy.OnTimeout == Skip, !timedOut && policy.OnFailure == Skip:
		ending.Stat = wire.SkippedStat
	case timedOut:
		ending.Stat = wire.Abandoned
	}
	return &ending
}
