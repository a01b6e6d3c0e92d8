package pipestream

import (
	"context"
	"io"
	"runtime/debug"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Handler processes one leaf: an entity that has no parts.
//
// It reads the payload from e.Body, and may write a result to w. If it returns
// nil and the payload's checksum is right, the entity is complete and its result
// counts. Otherwise the entity fails alone, and its sender is told the error's
// text and [Code], which is [CodeHandlerFailed] unless the error wraps another.
// A panic fails the entity too.
//
// ctx ends when the entity is withdrawn or the connection closes. Neither w nor
// e.Body may be used after the Handler returns.
type Handler interface {
	ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error
}

// HandlerFunc makes a [Handler] of a function.
type HandlerFunc func(ctx context.Context, w *ResultWriter, e *Entity) error

// ServeEntity calls f.
func (f HandlerFunc) ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error {
	return f(ctx, w, e)
}

// An Entity is a payload that the peer sent.
type Entity struct {
	Header
	ID ID
	// Body is the payload. If its length or checksum is wrong, an [*Error] comes in
	// place of io.EOF. So commit nothing before io.EOF, or set [Options.VerifyFirst].
	Body io.Reader
	// Size is the payload's length as its sender declared it, or -1.
	Size int64
	// Checksum is the payload's SHA-256 as its sender declared it.
	Checksum [32]byte
	// Parent is the tree that the entity is a part of, or nil. It has no Body, and
	// is shared with other handlers, so it must not be modified.
	Parent *Entity
	// Conn is the connection that it came on.
	Conn *Conn
}

func (c *Conn) startHandlers() {
	for len(c.queue) > 0 && c.handlers < c.opts.MaxHandlers {
		in := c.queue[0]
		c.queue[0], c.queue = nil, c.queue[1:]
		var ctx context.Context
		ctx, in.cancel = context.WithCancelCause(c.ctx)
		c.handlers++
		go c.handle(ctx, in)
	}
}

func (c *Conn) handle(ctx context.Context, in *inbound) {
	w := &ResultWriter{conn: c, ctx: ctx, input: in.rec}
	var fault *wire.Error
	defer func() {
		w.close()
		c.conclude(in, fault)
		in.cancel(nil)
		c.update(func() {
			c.handlers--
			c.startHandlers()
		})
	}()
	c.guard(func() { fault = c.serve(ctx, w, in) }, func(crash *wire.Error) { fault = crash })
}

func (c *Conn) serve(ctx context.Context, w *ResultWriter, in *inbound) *wire.Error {
	payload := c.payloadOf(in)
	entity := *in.entity
	entity.Body = pooledCopier{body{payload, in.rec.Ref}}
	if c.opts.VerifyFirst {
		verified := c.receiving.NewBuffer()
		defer verified.Close()
		if _, err := copyBytes(verified, payload); err != nil {
			return transportFault(err)
		}
		entity.Body = pooledCopier{verified.Reader()}
	}

	err := c.opts.Handler.ServeEntity(ctx, w, &entity)
	// A bad payload is the cause, whatever the handler made of it.
	if err == nil && payload.Verify() != nil || payload.Err() != nil {
		return transportFault(payload.Err())
	}
	if err == nil {
		err = w.finish()
	}
	if err != nil {
		return asFault(err, wire.HandlerFailed)
	}
	return nil
}

// guard runs the application's code, and calls crashed if that panics or ends
// its goroutine. The peer does not get to see the panic's value.
func (c *Conn) guard(run func(), crashed func(*wire.Error)) {
	returned := false
	defer func() {
		if !returned {
			c.log.Error("pipestream: panic", "value", recover(), "stack", string(debug.Stack()))
			crashed(wire.Errorf(wire.HandlerFailed, "the handler panicked"))
		}
	}()
	run()
	returned = true
}

// A body gives a payload's errors their exported form.
type body struct {
	payload *wire.Payload
	ref     wire.Ref
}

func (b body) Read(p []byte) (int, error) {
	n, err := b.payload.Read(p)
	if err != nil && err != io.EOF {
		err = exportError(b.ref, transportFault(err))
	}
	return n, err
}
