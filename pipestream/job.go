package pipestream

import (
	"context"
	"errors"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A job is the goroutine's side of one entity that the application's code runs for.
// It takes a leaf, or the stages of a tree, through their attempts to the final status.
// What a policy makes of a failure is decided by [ledger.Decide]; the job carries that out.
type job struct {
	conn    *Conn
	engine  *engine
	in      *inbound
	entity  *Entity // is shared with in until ownEntity is called
	tree    *node   // has the parts that stages held, and is nil for a leaf
	subject subject
	hasSlot bool
	ctx     context.Context // ends when the entity does
	cancel  context.CancelCauseFunc

	// These come from the leaf's tree, whose header a plain peer may send later.
	parent      *node
	asked       *pb.CompletionPolicy
	policyKnown bool

	stream  wire.Payload  // is the payload as it arrives
	spooled *spool.Buffer // is all of it, verified, or nil
	// streamInUse says that an attempt which timed out may still be reading from stream.
	streamInUse bool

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
	*j = job{conn: c, engine: c.engine, in: in, entity: &in.entity, subject: in.subject, hasSlot: true}
	// The context need not derive from the connection's, since closing that ends each entity.
	j.ctx, j.cancel = context.WithCancelCause(context.Background())
	in.cancel = j.cancel
	if in.gathers {
		j.tree = c.receiver.treeNodeLocked(in.rec)
	}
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
	asked := decodePolicy(j.asked)
	policy := asked.resolved(j.engine.opts.MaxRetries)
	// The default timeout suits a part. The stages of a tree take all its parts, however many.
	if j.tree != nil && asked != nil && asked.Timeout == 0 && asked.OnTimeout == Fail {
		policy.Timeout = 0
	}
	return policy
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
		fault = j.runAttempts(j.ctx)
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
	if j.redeemed == nil && !j.streamInUse {
		j.engine.traffic.received.Add(j.stream.Offset())
	}

	j.engine.Lock()
	if fault == nil && j.node != nil {
		j.conn.receiver.keepNodeLocked(j.in, j.node)
	}
	j.conn.scheduler.releaseSlotLocked(j)
	j.conn.receiver.concludeAndUnlock(j.in, fault)
}

// runAttempts calls the Handler for a leaf, or the stages of a tree, until they succeed or the policy gives up.
func (j *job) runAttempts(ctx context.Context) *wire.Error {
	if fault := j.preparePayload(ctx); fault != nil {
		return j.afterFailure(ctx, fault)
	}
	ctx = tracedContext(ctx, j.entity)
	for {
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
	if j.tree != nil {
		return nil // Its parts are spooled already.
	}
	j.stream = j.conn.receiver.payloadOf(j.in)
	if claim, ok := j.in.header.Metadata[wire.KeyClaim]; ok {
		return j.beginRedemption(ctx, claim)
	}
	mayRepeat := j.policy().needsCopy() || !j.policyKnown
	if mayRepeat || j.engine.opts.VerifyFirst || j.spoolsForServer() {
		return j.spoolPayload()
	}
	return nil
}

// spoolsForServer reports whether the payload has to be here before the job takes one of the Server's
// slots, which a slow sender could otherwise keep from all others. One that may not fit is streamed.
func (j *job) spoolsForServer() bool {
	opts := &j.engine.opts
	return opts.serverLimit != nil && j.entity.Size <= opts.MaxSpoolBytes/int64(opts.MaxHandlers)
}

// canRepeat reports whether all that another attempt needs is at hand.
func (j *job) canRepeat() bool { return j.spooled != nil || j.tree != nil }

// spoolPayload verifies the payload and keeps all of it, if that has not been done.
func (j *job) spoolPayload() *wire.Error {
	if j.canRepeat() {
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
	if _, senderRetries := j.in.header.Retries(); senderRetries {
		policy.Retries = 0 // A Pool makes them, so that they can reach another processor.
	}
	stat := ledger.Decide(j.asked, ledger.Failure{
		Code:        fault.Code,
		TimedOut:    fault == errAttemptTimedOut,
		Spooled:     j.canRepeat(),
		IsTree:      j.tree != nil,
		Ended:       ctx.Err() != nil,
		Permanent:   fault.Permanent,
		RetriesLeft: j.entity.Retries < policy.Retries && !errors.Is(fault, family.ErrRetried),
	})

	switch stat {
	case wire.Retrying:
		wait := policy.retryPlan().Wait(j.entity.Retries)
		j.engine.notifier.logRetry(j.subject, "", j.entity.Retries, wait, entityError(j.in.rec.Ref, fault))
		j.ownEntity().Retries++
		return j.retry(ctx, fault, wait)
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
		j.in.yield = nil // A stage may have been waiting for a token when the attempt timed out.
		j.conn.scheduler.attempts.Retries++
		j.pauseLocked(wire.Status{Stat: wire.Retrying}, cause)
	})

	select {
	case <-time.After(delay):
	case <-ctx.Done():
	}
	if err := j.regainSlot(ctx); err != nil {
		return canceled(err)
	}
	return nil
}

func (j *job) regainSlot(ctx context.Context) error {
	return j.conn.scheduler.regainSlot(ctx, j)
}

// pauseLocked ends an attempt with RETRYING or YIELDED, and frees the job's slot.
func (j *job) pauseLocked(status wire.Status, cause *wire.Error) {
	j.pauses++
	j.engine.ledger.Pause(j.in.rec, status, cause)
	j.conn.scheduler.releaseSlotLocked(j)
}
