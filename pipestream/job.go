package pipestream

import (
	"context"
	"errors"
	"time"

	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A job takes one of the peer's leaves through its attempts to its final status.
type job struct {
	conn    *Conn
	in      *inbound
	entity  *Entity // shared, until edit
	hasSlot bool
	isTree  bool
	ctx     context.Context
	cancel  context.CancelCauseFunc

	parent *node
	asked  *pb.CompletionPolicy // by the leaf or its tree
	unsure bool                 // the tree's header, which may have one, has not come

	stream wire.Payload  // the payload as it arrives
	copy   *spool.Buffer // or, once it is verified, all of it

	pauses   int
	deadline time.Time // of the attempt, which goes on through yields
	node     *node     // of the attempt that succeeded
	redeemed *redemption
}

// newJob needs the lock.
func (c *Conn) newJob(in *inbound) *job {
	j := &in.job
	if in.gathers { // a plain peer's parent may have had a job as a leaf
		j = new(job)
	}
	*j = job{conn: c, in: in, entity: &in.entity, hasSlot: true, isTree: in.gathers}
	// It need not hang on the connection's context, since closing that ends each entity.
	j.ctx, j.cancel = context.WithCancelCause(context.Background())
	in.cancel = j.cancel
	j.lookUp()
	return j
}

// edit returns an entity of the job's own.
func (j *job) edit() *Entity {
	j.entity = new(*j.entity)
	return j.entity
}

func (j *job) handle() {
	var fault *wire.Error
	defer func() { j.conclude(fault) }()
	guard(j.conn.log, func() {
		if j.isTree {
			fault = j.gather(j.ctx)
		} else {
			fault = j.run(j.ctx)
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
	defer j.cancel(nil)
	c.lock()
	if fault == nil && j.node != nil {
		c.passUp(j.in, j.node)
	}
	if j.hasSlot {
		c.freeSlot()
	}
	c.concludeAndUnlock(j.in, fault)
}

// lookUp notes what the leaf has from its tree. It needs the lock.
func (j *job) lookUp() {
	c, rec := j.conn, j.in.rec
	j.parent, j.asked = c.parentNode(rec), rec.Policy
	if rec.Parent != nil && (rec.Policy == nil || !c.limits.Extension) {
		j.asked, j.unsure = rec.Parent.Policy, c.limits.Layer >= 2 && c.inboundOf(rec.Parent) == nil
	}
}

// policy returns what applies to the leaf.
func (j *job) policy() Policy {
	if j.unsure || j.parent == nil && j.in.header.GetParentId() != 0 { // a plain peer may send the parent later
		j.conn.update(j.lookUp)
	}
	return decodePolicy(j.asked).resolved(j.conn.opts.MaxRetries)
}

func (j *job) run(ctx context.Context) *wire.Error {
	if fault := j.prepare(ctx, j.policy().needsCopy() || j.unsure || j.conn.opts.VerifyFirst); fault != nil {
		return j.giveUp(fault, false)
	}
	ctx = tracedContext(ctx, j.entity)
	for {
		if timeout := j.policy().Timeout; j.deadline.IsZero() && timeout > 0 {
			j.deadline = time.Now().Add(timeout)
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
		if fault := j.recover(ctx, j.policy(), err); fault != nil {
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
	if _, err := copyBytes(whole, &j.stream); err != nil {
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
	policy := j.policy()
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
