package pipestream

import (
	"context"
	"errors"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

var errAttemptTimedOut = wire.Errorf(wire.TimedOut, "the attempt ran past the policy's timeout")

// withDeadline returns the context of the attempt under way.
func (j *job) withDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	if j.deadline.IsZero() {
		return ctx, func() {}
	}
	return context.WithDeadlineCause(ctx, j.deadline, errAttemptTimedOut)
}

// attempt runs the Handler once. After a success, the caller has to finish the result.
func (j *job) attempt(parent context.Context) (*ResultWriter, error) {
	c := j.conn
	ctx, cancel := j.withDeadline(parent)
	defer cancel()
	a := &attempt{conn: c, entity: *j.entity, node: node{Parent: j.parent, Pool: c.holding, ID: j.in.rec.ID}}
	a.writer = ResultWriter{conn: c, ctx: ctx, input: j.in.rec, attempt: j.pauses}
	if j.copy != nil {
		a.entity.Body = verifiedBody{j.copy.Reader()}
	} else {
		a.body, a.entity.Body = body{&j.stream, j.in.rec.Ref}, &a.body
	}
	if j.deadline.IsZero() {
		a.run(ctx)
	} else if !j.supervise(ctx, a) || a.err != nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if a.err != nil && a.writer.tree != nil && c.limits.Layer < 2 && errors.As(a.err, new(*Yield)) {
		return nil, c.limits.Need(2, "a yield after part of the result has gone")
	}
	j.node, a.writer.ctx = &a.node, parent
	return &a.writer, a.err
}

// supervise reports whether the attempt ended before ctx did. A Handler that
// overstays is not waited for, and keeps its slot until it returns.
func (j *job) supervise(ctx context.Context, a *attempt) bool {
	finished, left := make(chan struct{}), make(chan struct{})
	go func() {
		defer func() {
			select {
			case finished <- struct{}{}:
			case <-left:
				a.writer.close()
				a.conn.update(a.conn.freeSlot)
			}
		}()
		a.run(ctx)
	}()
	select {
	case <-finished:
		return true
	case <-ctx.Done():
		j.hasSlot = false
		close(left)
		return false
	}
}

// An attempt is one call of the Handler.
type attempt struct {
	conn   *Conn
	entity Entity
	writer ResultWriter
	node   node
	body   body // unless the payload is verified already
	err    error
}

func (a *attempt) run(ctx context.Context) {
	defer func() {
		a.body.payload = nil
		if a.node.Close(); a.err != nil {
			a.writer.close()
		}
	}()
	guard(a.conn.log, func() { a.err = a.serve(a.node.Enter(ctx)) }, func(crash *wire.Error) { a.err = crash })
}

func (a *attempt) serve(ctx context.Context) error {
	err := a.conn.opts.Handler.ServeEntity(ctx, &a.writer, &a.entity)
	// A bad payload is the cause, whatever the handler made of it.
	if p := a.body.payload; p != nil && (err == nil && p.Verify() != nil || p.Err() != nil) {
		return transportFault(p.Err())
	}
	if err == nil {
		err = a.node.Finish(ctx, &a.writer, &a.entity)
	}
	if err == nil {
		err = a.writer.err
	}
	return err
}
