package pipestream

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

var errAttemptTimedOut = wire.Errorf(wire.TimedOut, "the attempt ran past the policy's timeout")

// An attempt is one call of the Handler, with all that the Handler is given.
type attempt struct {
	engine *engine
	in     *inbound // is another entity's once the attempt has ended or timed out
	call   call
	entity Entity
	writer ResultWriter
	node   *node
	leaf   node // is where node points, unless the attempt is at the stages of a tree
	body   body // is the entity's Body, unless the payload is spooled
	err    error
}

func (a *attempt) isTree() bool { return a.node != &a.leaf }

// withDeadline returns the context of the attempt under way.
func (j *job) withDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	if j.deadline.IsZero() {
		return ctx, func() {}
	}
	clock := newAttemptClock(ctx, j.deadline, j.conn.receiver)
	return clock, func() { j.deadline = clock.stop() }
}

// attempt runs the Handler once. After a success, the caller has to finish the result.
func (j *job) attempt(jobCtx context.Context) (*ResultWriter, error) {
	if err := j.awaitTurn(jobCtx, j.acquireShared); err != nil {
		return nil, canceled(err)
	}
	if timeout := j.policy().Timeout; timeout > 0 && j.deadline.IsZero() {
		j.deadline = time.Now().Add(timeout)
	}
	ctx, cancel := j.withDeadline(jobCtx)
	defer cancel()
	a := j.newAttempt(ctx)

	if j.deadline.IsZero() {
		j.runHere(a)
	} else {
		returned := j.supervise(ctx, a)
		// A Handler that fails once its time is up has timed out, whatever its error says.
		if !returned || (a.err != nil && ctx.Err() != nil) {
			return nil, context.Cause(ctx)
		}
	}

	if a.err != nil {
		return nil, a.failure()
	}
	j.node = a.node
	a.writer.ctx = jobCtx // The deadline does not cover sending the rest of the result.
	return &a.writer, nil
}

// awaitTurn calls acquire, which waits for a slot. That time does not count towards the attempt's timeout.
func (j *job) awaitTurn(ctx context.Context, acquire func(context.Context) error) error {
	if j.deadline.IsZero() {
		return acquire(ctx)
	}
	began := time.Now()
	err := acquire(ctx)
	j.deadline = j.deadline.Add(time.Since(began))
	return err
}

func (j *job) acquireShared(ctx context.Context) error {
	return j.conn.scheduler.acquireShared(ctx, false)
}

// newAttempt returns an attempt that has taken over the job's slots.
func (j *job) newAttempt(ctx context.Context) *attempt {
	scheduler := j.conn.scheduler
	a := &attempt{
		engine: j.engine,
		in:     j.in,
		entity: *j.entity,
		writer: ResultWriter{sender: j.conn.sender, ctx: ctx, input: j.in.rec, attempt: j.pauses, holds: scheduler.share != nil},
	}
	a.call = call{Context: ctx, scheduler: scheduler, subject: j.subject}
	a.call.begin()
	j.hasSlot = false

	if j.tree != nil {
		a.node = j.tree.Attempt()
		a.node.Job = a
		return a
	}
	a.leaf = node{Parent: j.parent, Pool: j.conn.receiver.held, ID: j.in.rec.ID, Job: a}
	a.node = &a.leaf
	if j.spooled != nil {
		a.entity.Body = verifiedBody{j.spooled.Reader()}
	} else {
		a.body = body{payload: &j.stream, ref: j.in.rec.Ref, clock: clockOf(ctx)}
		a.entity.Body = &a.body
	}
	return a
}

// runHere runs an attempt on the job's goroutine, and takes back the slot even if that goroutine is ended.
func (j *job) runHere(a *attempt) {
	defer func() { j.hasSlot = a.call.end() }()
	a.run()
}

// supervise runs an attempt on another goroutine, and reports whether it ended before ctx
// did. A Handler that overstays is not waited for, and keeps the job's slot until it returns.
func (j *job) supervise(ctx context.Context, a *attempt) bool {
	scheduler := j.conn.scheduler
	finished := make(chan bool) // says whether the call still had its slot
	abandoned := make(chan struct{})
	var warning *time.Timer // is set before abandoned is closed
	go func() {
		defer func() {
			hasSlot := a.call.end()
			select {
			case finished <- hasSlot:
			case <-abandoned:
				warning.Stop()
				a.writer.close()
				if hasSlot {
					a.engine.update(scheduler.freeSlotLocked)
				}
			}
		}()
		a.run()
	}()

	select {
	case j.hasSlot = <-finished:
		return true
	case <-ctx.Done():
		j.streamInUse = j.spooled == nil
		warning = time.AfterFunc(a.engine.opts.Timeout, func() { a.engine.notifier.logOverstay(a.call.subject) })
		close(abandoned)
		return false
	}
}

// run sets a.err, and takes back what the Handler must no longer use.
func (a *attempt) run() {
	defer func() {
		a.body.payload = nil
		a.node.Close()
		if a.err != nil {
			a.writer.close()
		}
	}()
	guarded(a.engine.log, "the handler", func() {
		a.err = a.serve(a.node.Enter(&a.call))
	}, func(crash *guard.PanicError) {
		a.err = crash
	})
}

// serve calls the Handler for a leaf, and then the stages that held parts with the entity.
func (a *attempt) serve(ctx context.Context) error {
	if !a.isTree() {
		if err := a.serveLeaf(ctx); err != nil {
			return err
		}
	}
	if err := a.node.Finish(ctx, &a.writer, &a.entity); err != nil {
		return err
	}
	return a.writer.err
}

func (a *attempt) serveLeaf(ctx context.Context) error {
	err := a.engine.opts.Handler.ServeEntity(ctx, &a.writer, &a.entity)

	// A bad payload is the cause, whatever the Handler made of it.
	if payload := a.body.payload; payload != nil {
		payloadErr := payload.Err()
		if err == nil {
			payloadErr = a.body.verify()
		}
		if payloadErr != nil {
			return transportFault(payloadErr)
		}
	}
	return err
}

// failure returns a.err, unless that is a yield that cannot be honoured. Below
// Layer 2, the peer cannot be told that the part of a result which it has is void.
func (a *attempt) failure() error {
	limits := a.engine.limits
	if a.writer.root == nil || limits.Layer >= 2 {
		return a.err
	}
	if _, ok := errors.AsType[*Yield](a.err); ok {
		return limits.Need(2, "a yield after part of the result has gone")
	}
	return a.err
}

// A body is a payload that a Handler reads as it arrives. It gives errors their exported form.
type body struct {
	payload *wire.Payload // nil once the Handler has returned
	ref     wire.Ref
	clock   *attemptClock // is nil without a timeout
}

func (b *body) WriteTo(w io.Writer) (int64, error) { return copyBytes(w, b) }

func (b *body) Read(p []byte) (int, error) {
	if b.payload == nil {
		return 0, os.ErrClosed
	}
	b.clock.beginWait(forPayload)
	n, err := b.payload.Read(p)
	b.clock.endWait(forPayload, n)
	if err != nil && err != io.EOF {
		err = entityError(b.ref, transportFault(err))
	}
	return n, err
}

// verify reads what the Handler has left, and returns nil if the whole payload was good.
func (b *body) verify() error {
	if b.clock != nil {
		_, _ = copyBytes(io.Discard, b) // the payload keeps the error
	}
	return b.payload.Verify()
}
