package gs1http

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
	"github.com/triwire/triwire/internal/wsock"
)

// A webSocketConn is a [gs1.Conn] that has one frame in each message.
type webSocketConn struct {
	ws       *wsock.Conn
	patience time.Duration
	traffic  graceful.Traffic

	// Close state.
	aborted  atomic.Bool
	closing  atomic.Bool
	closed   chan struct{}
	closeErr error // set before closed is

	// Read state.
	messages *messageReader
	in       gs1.Conn    // parses messages
	silent   atomic.Bool // the peer would not answer a closing handshake

	// Write state.
	encoder    *encoder
	small      bytes.Buffer // holds a frame that goes as one fragment
	sending    atomic.Bool  // a Send is under way
	sent       atomic.Bool  // a Send has been made
	halfClosed atomic.Bool
}

func newWebSocketConn(ws *wsock.Conn, l limits, patience time.Duration) *webSocketConn {
	c := &webSocketConn{
		ws:       ws,
		patience: patience,
		closed:   make(chan struct{}),
		messages: newMessageReader(ws.Conn),
		encoder:  newEncoder(l.sent),
	}
	c.in = gs1.NewConn(c.messages, nil, &gs1.Options{MaxPayloadBytes: l.received, MaxHeaderBytes: l.header})
	return c
}

func (c *webSocketConn) Traits() gs1.Traits {
	return gs1.Traits{CanSend: true, CanRecv: true, KeepAlive: true}
}

func (c *webSocketConn) Send(ctx context.Context, frames ...gs1.Frame) error {
	if err := c.encoder.check(frames); err != nil {
		return err
	}
	c.sent.Store(true)
	c.sending.Store(true)
	defer c.sending.Store(false)
	return stall.Abortable(ctx, c.Abort, func() error {
		for _, f := range frames {
			c.traffic.Sent(len(f.Payload) + usualHeaderBytes)
			if err := c.send(ctx, f); err != nil {
				return err
			}
		}
		return nil
	})
}

// usualHeaderBytes is about what a frame takes besides its payload.
const usualHeaderBytes = 48

// largePayload is the size from which a message goes in fragments, and is not copied.
const largePayload = 32 << 10

// send writes one frame as a message. The WebSocket is not given ctx, whose end Send handles.
func (c *webSocketConn) send(ctx context.Context, f gs1.Frame) error {
	kind := websocket.MessageText
	if !utf8.Valid(f.Payload) {
		kind = websocket.MessageBinary
	}
	if len(f.Payload) >= largePayload {
		return c.sendInFragments(ctx, kind, f)
	}

	c.small.Reset()
	if err := c.encoder.encode(&c.small, f); err != nil {
		return err
	}
	if err := c.ws.Write(context.Background(), kind, c.small.Bytes()); err != nil {
		return err
	}
	stall.Progress(ctx)
	return nil
}

func (c *webSocketConn) sendInFragments(ctx context.Context, kind websocket.MessageType, f gs1.Frame) error {
	message, err := c.ws.Writer(context.Background(), kind)
	if err != nil {
		return err
	}
	err = c.encoder.encode(&stall.Writer{Ctx: ctx, Dst: message}, f)
	closeErr := message.Close()
	return cmp.Or(err, closeErr)
}

func (c *webSocketConn) Recv(ctx context.Context) (gs1.Frame, error) {
	for {
		f, err := c.in.Recv(ctx)
		if err == io.EOF {
			continue // only a message has ended
		}
		if err == errClosedCleanly {
			return f, io.EOF
		}
		c.silent.Store(errors.Is(err, gs1.ErrSilent))
		return f, err
	}
}

// CloseWrite implements [graceful.HalfCloser]. It is how a Session or Feed starts its own drain.
func (c *webSocketConn) CloseWrite() error {
	c.halfClosed.Store(true)
	return c.ws.WriteClose(websocket.StatusNormalClosure, "")
}

// Unacknowledged implements [graceful.Backlogger].
func (c *webSocketConn) Unacknowledged() (n int, ok bool) {
	return c.ws.Unacknowledged()
}

// Abort implements [graceful.Aborter].
func (c *webSocketConn) Abort() {
	c.aborted.Store(true)
	c.ws.Abort()
}

func (c *webSocketConn) Close() error {
	if c.closing.CompareAndSwap(false, true) {
		c.closeErr = c.shutDown()
		close(c.closed)
	}
	<-c.closed
	return c.closeErr
}

// shutDown makes the closing handshake, unless that has been done or cannot succeed.
func (c *webSocketConn) shutDown() error {
	_ = c.in.Close() // only interrupts Recv
	drained := c.halfClosed.Load()
	hopeless := c.aborted.Load() || c.sending.Load() || c.silent.Load()
	if drained || hopeless {
		c.ws.Abort()
		return nil
	}

	var reading sync.WaitGroup
	defer reading.Wait()
	defer c.ws.Abort()
	input, endInput := context.WithCancelCause(context.Background())
	reading.Go(func() { endInput(c.messages.discard()) })

	closing := graceful.Closing{Conn: c, Traffic: &c.traffic, Input: input, Patience: c.patience}
	if !c.sent.Load() {
		closing.Patience = graceful.Linger
	}
	err := closing.Drain(context.Background())
	switch {
	case err == nil || err == graceful.ErrLeft || !c.sent.Load():
		return nil
	case err == graceful.ErrStalled:
		return fmt.Errorf("gs1http: %w: %w", err, gs1.ErrSilent)
	}
	return fmt.Errorf("gs1http: %w", err)
}
