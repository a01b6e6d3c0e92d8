package gs1http

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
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

// WebSocket returns a handler that serves the feed over WebSocket. A page from
// another origin is refused, unless [Options.OriginPatterns] names it.
func WebSocket(feed *gs1.Feed, opts *Options) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, err := acceptWebSocket(w, r, opts.orZero(), feedLimits); err == nil {
			_ = feed.ServeConn(r.Context(), conn) // the feed logs what is worth knowing
		}
	})
}

// AcceptWebSocket upgrades the request to a two-way Conn. After an error, a response has been written.
//
// The Conn's Close waits until the peer has what was sent, for as long as bytes move.
func AcceptWebSocket(w http.ResponseWriter, r *http.Request, opts *Options) (gs1.Conn, error) {
	o := opts.orZero()
	return acceptWebSocket(w, r, o, o.limits())
}

func acceptWebSocket(w http.ResponseWriter, r *http.Request, opts *Options, l limits) (gs1.Conn, error) {
	ws, err := wsock.Accept(w, r, opts.OriginPatterns)
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, l, opts.patience()), nil
}

func dialWebSocket(ctx context.Context, url string, opts *Options) (gs1.Conn, error) {
	ws, status, err := wsock.Dial(ctx, url, opts.client(), opts.header())
	if status != 0 {
		return nil, &StatusError{status}
	}
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, opts.limits(), opts.patience()), nil
}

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
	messages *messages
	in       gs1.Conn    // parses messages
	silent   atomic.Bool // the peer would not answer a closing handshake

	// Write state.
	encoder    *encoder
	small      bytes.Buffer
	sending    atomic.Bool // a Send is under way
	sent       atomic.Bool // a Send has been made
	halfClosed atomic.Bool
}

func newWebSocketConn(ws *wsock.Conn, l limits, patience time.Duration) *webSocketConn {
	c := &webSocketConn{
		ws:       ws,
		patience: patience,
		closed:   make(chan struct{}),
		messages: &messages{ws: ws.Conn, lock: make(chan struct{}, 1)},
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

func (c *webSocketConn) send(ctx context.Context, f gs1.Frame) error {
	kind := websocket.MessageText
	if !utf8.Valid(f.Payload) {
		kind = websocket.MessageBinary
	}
	if len(f.Payload) < largePayload {
		c.small.Reset()
		defer stall.Progress(ctx)
		return cmp.Or(c.encoder.encode(&c.small, f), c.ws.Write(context.Background(), kind, c.small.Bytes()))
	}
	message, err := c.ws.Writer(context.Background(), kind)
	if err != nil {
		return err
	}
	return cmp.Or(c.encoder.encode(&stall.Writer{Ctx: ctx, Dst: message}, f), message.Close())
}

func (c *webSocketConn) Recv(ctx context.Context) (gs1.Frame, error) {
	for {
		switch f, err := c.in.Recv(ctx); err {
		case io.EOF:
		case errClosedCleanly:
			return f, io.EOF
		default:
			c.silent.Store(errors.Is(err, gs1.ErrSilent))
			return f, err
		}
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
	if first := !c.closing.Swap(true); first {
		c.closeErr = c.shutDown()
		close(c.closed)
	}
	<-c.closed
	return c.closeErr
}

// shutDown makes the closing handshake, unless that has been done or cannot succeed.
func (c *webSocketConn) shutDown() error {
	_ = c.in.Close() // only interrupts Recv
	if c.halfClosed.Load() || c.aborted.Load() || c.sending.Load() || c.silent.Load() {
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

var errClosedCleanly = errors.New("gs1http: the WebSocket is closed")

// messages reads one message after another, and returns io.EOF at the end of each.
type messages struct {
	ws *websocket.Conn

	lock    chan struct{} // a read that Recv has left waiting may overlap with discard
	current io.Reader
	err     error
}

// discard reads to the end, and returns io.EOF if that is the peer's goodbye.
func (m *messages) discard() error {
	for {
		_, err := io.Copy(io.Discard, m)
		if err == errClosedCleanly {
			return io.EOF
		}
		if err != nil {
			return err
		}
	}
}

func (m *messages) Read(p []byte) (n int, err error) {
	m.lock <- struct{}{}
	defer func() { <-m.lock }()
	if m.current == nil && m.err == nil {
		// A context that ended would close the WebSocket, so none is given.
		_, m.current, err = m.ws.Reader(context.Background())
		m.fail(err)
	}
	for m.err == nil && n < len(p) {
		read, err := m.current.Read(p[n:])
		if err == io.EOF {
			m.current = nil
			return n + read, io.EOF
		}
		if m.fail(err); err == nil { // bytes that come with an error are still masked
			n += read
		}
	}
	return n, m.err
}

func (m *messages) fail(err error) {
	switch {
	case err == nil:
	case m.current == nil && wsock.ClosedCleanly(err):
		m.err = errClosedCleanly
	case errors.Is(err, io.EOF):
		m.err = fmt.Errorf("gs1http: the WebSocket was cut: %w", io.ErrUnexpectedEOF)
	default:
		m.err = err
	}
}
