package pipestream

import (
	"context"
	"errors"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A job is the goroutine's side of one entity that the application's code runs for.
// It takes a leaf through its attempts to its final status, or runs the stages of a tree.
// What a policy makes of a failure is decided by [ledger.Decide]; the job carries that out.
type job struct {
	conn    *Conn
	engine  *engine
	in      *inbound
	entity  *Entity // is shared with in until ownEntity is called
	isTree  bool
	hasSlot bool
	ctx     context.Context // ends when the entity does
	cancel  context.CancelCauseFunc

	// These come from the leaf's tree, whose header a plain peer may send later.
	parent      *node
	asked       *pb.CompletionPolicy
	policyKnown bool

	stream  wire.Payload  // is the payload as it arrives
	spooled *spool.Buffer // is all of it, verified, or nil

	pauses   int       // counts the attempts that ended in a retry or a yield
	deadline time.Time // of the attempt, which goes on through yields
	node     *node     // of the attempt that succeeded
	redeemed *redemption
}

// newJobLocked returns a job that has a slot.
func newJobLocked(c *Conn, in *inbound) *job {
	j := &in.job
	if in.gathers {
		j = new(job) // A plain peer's parent may have had a job as a leaf.
	}
	*j = job{conn: c, engine: c.engine, in: in, entity: &in.entity, isTree: in.gathers, hasSlot: true}
	// The context need not derive from the connection's, since closing that ends each entity.
	j.ctx, j.cancel = context.WithCancelCause(context.Background())
	in.cancel = j.cancel
	j.lookUpTreeLocked()
	return j
}

// lookUpTreeLocked notes what the leaf has from its tree.
func (j *job) lookUpTreeLocked() {
	j.parent = j.conn.receiver.parentNodeLocked(j.in.rec)
	j.asked, j.policyKnown = j.engine.ledger.PolicyFor(j.in.rec)
}

// policy returns what applies to the leaf, with its defaults filled in.
func (j *job) policy() Policy {
	lacksParent := j.parent == nil && j.in.header.GetParentId() != 0
	if !j.policyKnown || lacksParent {
		j.engine.update(j.lookUpTreeLocked)
	}
	return decodePolicy(j.asked).resolved(j.engine.opts.MaxRetries)
}

// ownEntity returns the job's entity for changing. It is a copy, since others may be reading the last.
func (j *job) ownEntity() *Entity {
	j.entity = new(*j.entity)
	return j.entity
}

// run does the whole job on the calling goroutine.
func (j *job) run() {
	var fault *wire.Error
	defer func() { j.conclude(fault) }()
	// To the peer, the stages and the ClaimStore are part of the handler.
	guarded(j.engine.log, "the handler", func() {
		if j.isTree {
			fault = j.runStages(j.ctx)
		} else {
			fault = j.runAttempts(j.ctx)
		}
	}, func(crash *guard.PanicError) {
		fault = panicFault(crash)
	})
}

// conclude gives back what the job holds before the peer hears of its end, so
// that a claim whose redemption failed can be redeemed again at once.
func (j *job) conclude(fault *wire.Error) {
	defer j.cancel(nil)
	if j.redeemed != nil {
		j.conn.claims.release(j.redeemed)
	}
	if j.spooled != nil {
		j.spooled.Close()
	}

	j.engine.Lock()
	if fault == nil && j.node != nil {
		j.conn.receiver.keepNodeLocked(j.in, j.node)
	}
	j.conn.scheduler.releaseSlotLocked(j)
	j.conn.receiver.concludeAndUnlock(j.in, fault)
}

// runStages gives the stages the parts that they held with a tree.
func (j *job) runStages(ctx context.Context) *wire.Error {
	j.engine.update(func() { j.node = j.conn.receiver.treeNodeLocked(j.in.rec) })
	ctx = tracedContext(ctx, j.entity)
	ctx = j.node.Enter(ctx)

	w := &ResultWriter{sender: j.conn.sender, ctx: ctx, input: j.in.rec}
	defer w.close()
	if err := j.node.Finish(ctx, w, j.ownEntity()); err != nil {
		return asFault(err, wire.HandlerFailed)
	}
	return j.commit(ctx, w)
}

// runAttempts calls the Handler for a leaf until it succeeds, or the policy gives up.
func (j *job) runAttempts(ctx context.Context) *wire.Error {
	if fault := j.preparePayload(ctx); fault != nil {
		return j.afterFailure(ctx, fault)
	}
	ctx = tracedContext(ctx, j.entity)
	for {
		timeout := j.policy().Timeout
		if timeout > 0 && j.deadline.IsZero() {
			j.deadline = time.Now().Add(timeout)
		}
		w, err := j.attempt(ctx)
		if err == nil {
			return j.commit(ctx, w)
		}

		if y, ok := errors.AsType[*Yield](err); ok {
			err = j.yield(ctx, y)
			if err == nil {
				continue
			}
		}
		if d, ok := errors.AsType[*Deferral](err); ok {
			return j.putAside(ctx, d.At, wire.Errorf(wire.PutAside, "%s", d.Error()))
		}
		if ending := j.afterFailure(ctx, asFault(err, wire.HandlerFailed)); ending != nil {
			return ending
		}
	}
}

// preparePayload readies the entity's own payload, or that of the claim which it redeems.
func (j *job) preparePayload(ctx context.Context) *wire.Error {
	j.stream = j.conn.receiver.payloadOf(j.in)
	if claim, ok := j.in.header.Metadata[wire.KeyClaim]; ok {
		return j.beginRedemption(ctx, claim)
	}
	mayRepeat := j.policy().needsCopy() || !j.policyKnown
	if mayRepeat || j.engine.opts.VerifyFirst {
		return j.spoolPayload()
	}
	return nil
}

// spoolPayload verifies the payload and keeps all of it, if that has not been done.
func (j *job) spoolPayload() *wire.Error {
	if j.spooled != nil {
		return nil
	}
	if j.stream.Offset() > 0 {
		return wire.Errorf(wire.HandlerFailed, "the handler cannot pause, since it has read from a payload that was not spooled (Options.VerifyFirst)")
	}
	whole := j.conn.receiver.spool.NewBuffer()
	if _, err := copyBytes(whole, &j.stream); err != nil {
		whole.Close()
		return transportFault(err)
	}
	j.spooled = whole
	return nil
}

// commit sends the rest of the result. There is no retry from here on.
func (j *job) commit(ctx context.Context, w *ResultWriter) *wire.Error {
	defer w.close()
	if err := w.finish(); err != nil {
		return asFault(err, wire.HandlerFailed)
	}
	if j.redeemed != nil {
		return j.spendClaim(ctx, w.root)
	}
	return nil
}

// afterFailure does what the policy says about an attempt that failed.
// It returns how the leaf ends, or nil if there is to be another attempt.
func (j *job) afterFailure(ctx context.Context, fault *wire.Error) *wire.Error {
	policy := j.policy()
	stat := ledger.Decide(j.asked, ledger.Failure{
		Code:        fault.Code,
		TimedOut:    fault == errAttemptTimedOut,
		Spooled:     j.spooled != nil,
		Ended:       ctx.Err() != nil,
		RetriesLeft: j.entity.Retries < policy.Retries,
	})

	switch stat {
	case wire.Retrying:
		j.ownEntity().Retries++
		return j.retry(ctx, fault, policy.RetryDelay)
	case wire.Deferred:
		return j.putAside(ctx, StoppingPoint{}, fault)
	case wire.Failed:
		return fault
	default:
		ending := *fault
		ending.Stat = stat
		return &ending
	}
}

// retry readies the job to start its work over, after a delay.
func (j *job) retry(ctx context.Context, cause *wire.Error, delay time.Duration) *wire.Error {
	j.deadline = time.Time{}
	j.ownEntity().Resumed = nil
	j.engine.update(func() {
		j.conn.scheduler.attempts.Retries++
		j.pauseLocked(wire.Status{Stat: wire.Retrying}, cause)
	})

	select {
	case <-time.After(delay):
	case <-ctx.Done():
	}
	if err := j.conn.scheduler.regainSlot(ctx, j); err != nil {
		return canceled(err)
	}
	return nil
}

// pauseLocked ends an attempt with RETRYING or YIELDED, and frees the job's slot.
func (j *job) pauseLocked(status wire.Status, cause *wire.Error) {
	j.pauses++
	j.engine.ledger.Pause(j.in.rec, status, cause)
	j.conn.scheduler.releaseSlotLocked(j)
}
