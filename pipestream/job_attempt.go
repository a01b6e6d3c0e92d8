package pipestream

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

var errAttemptTimedOut = wire.Errorf(wire.TimedOut, "the attempt ran past the policy's timeout")

// An attempt is one call of the Handler, with all that the Handler is given.
type attempt struct {
	engine *engine
	entity Entity
	writer ResultWriter
	node   node
	body   body // is the entity's Body, unless the payload is spooled
	err    error
}

// withDeadline returns the context of the attempt under way.
func (j *job) withDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	if j.deadline.IsZero() {
		return ctx, func() {}
	}
	return context.WithDeadlineCause(ctx, j.deadline, errAttemptTimedOut)
}

// attempt runs the Handler once. After a success, the caller has to finish the result.
func (j *job) attempt(jobCtx context.Context) (*ResultWriter, error) {
	ctx, cancel := j.withDeadline(jobCtx)
	defer cancel()
	a := j.newAttempt(ctx)

	if j.deadline.IsZero() {
		a.run(ctx)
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
	j.node = &a.node
	a.writer.ctx = jobCtx // The deadline does not cover sending the rest of the result.
	return &a.writer, nil
}

func (j *job) newAttempt(ctx context.Context) *attempt {
	a := &attempt{
		engine: j.engine,
		entity: *j.entity,
		writer: ResultWriter{sender: j.conn.sender, ctx: ctx, input: j.in.rec, attempt: j.pauses},
		node:   node{Parent: j.parent, Pool: j.conn.receiver.held, ID: j.in.rec.ID},
	}
	if j.spooled != nil {
		a.entity.Body = verifiedBody{j.spooled.Reader()}
	} else {
		a.body = body{payload: &j.stream, ref: j.in.rec.Ref}
		a.entity.Body = &a.body
	}
	return a
}

// supervise runs an attempt on another goroutine, and reports whether it ended before ctx
// did. A Handler that overstays is not waited for, and keeps the job's slot until it returns.
func (j *job) supervise(ctx context.Context, a *attempt) bool {
	scheduler := j.conn.scheduler
	finished := make(chan struct{})
	abandoned := make(chan struct{})
	go func() {
		defer func() {
			select {
			case finished <- struct{}{}:
			case <-abandoned:
				a.writer.close()
				a.engine.update(scheduler.freeSlotLocked)
			}
		}()
		a.run(ctx)
	}()

	select {
	case <-finished:
		return true
	case <-ctx.Done():
		j.hasSlot = false
		close(abandoned)
		return false
	}
}

// run sets a.err, and takes back what the Handler must no longer use.
func (a *attempt) run(ctx context.Context) {
	defer func() {
		a.body.payload = nil
		a.node.Close()
		if a.err != nil {
			a.writer.close()
		}
	}()
	guarded(a.engine.log, "the handler", func() {
		a.err = a.serve(a.node.Enter(ctx))
	}, func(crash *guard.PanicError) {
		a.err = crash
	})
}

// serve calls the Handler, and then the stages that held parts with this leaf.
func (a *attempt) serve(ctx context.Context) error {
	err := a.engine.opts.Handler.ServeEntity(ctx, &a.writer, &a.entity)

	// A bad payload is the cause, whatever the Handler made of it.
	if payload := a.body.payload; payload != nil {
		payloadErr := payload.Err()
		if err == nil {
			payloadErr = payload.Verify()
		}
		if payloadErr != nil {
			return transportFault(payloadErr)
		}
	}
	if err != nil {
		return err
	}
	if err := a.node.Finish(ctx, &a.writer, &a.entity); err != nil {
		return err
	}
	return a.writer.err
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
}

func (b *body) WriteTo(w io.Writer) (int64, error) { return copyBytes(w, b) }

func (b *body) Read(p []byte) (int, error) {
	if b.payload == nil {
		return 0, os.ErrClosed
	}
	n, err := b.payload.Read(p)
	if err != nil && err != io.EOF {
		err = entityError(b.ref, transportFault(err))
	}
	return n, err
}
