package lazilyws

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/prefix"
)

// A conn is a WebSocket as a stream. Its calls take no context, since Close is what ends them.
type conn struct {
	ws       *wsock.Conn
	tls      tls.ConnectionState
	isServer bool

	// Read state.
	prefix.Reader
	reading io.Reader // the current message, or nil between messages

	// Write state.
	prefix.Writer
	writing    io.WriteCloser // the current message, if it goes in fragments
	halfClosed atomic.Bool
	goodbye    atomic.Pointer[goodbye] // nil until a server says why it closes
}

func newConn(ws *wsock.Conn) *conn {
	c := &conn{ws: ws}
	c.Reader.Part = c.readPart
	c.Writer.Part = c.writePart
	return c
}

// newServerConn takes the TLS state of the request, which may be nil.
func newServerConn(ws *wsock.Conn, state *tls.ConnectionState) *conn {
	c := newConn(ws)
	c.isServer = true
	if state != nil {
		c.tls = *state
	}
	return c
}

func (c *conn) readPart(p []byte) (n int, end bool, err error) {
	if c.reading == nil {
		_, message, err := c.ws.Reader(context.Background())
		if err != nil {
			return 0, false, c.explainEnd(err)
		}
		c.reading = message
	}

	n, err = c.reading.Read(p)
	if err == io.EOF {
		c.reading = nil
		return n, true, nil
	}
	if refused := c.findRefusal(err); refused != nil {
		return n, false, refused
	}
	return n, false, err
}

// findRefusal returns the server's refusal if that is what err reports, or else nil.
func (c *conn) findRefusal(err error) error {
	if err == nil || c.isServer {
		return nil
	}
	closed, ok := errors.AsType[websocket.CloseError](err)
	if !ok {
		return nil
	}
	return refusalIn(closed)
}

// explainEnd translates an error between messages into the stream's terms.
func (c *conn) explainEnd(err error) error {
	if c.halfClosed.Load() {
		return io.EOF // any close frame is the echo of ours
	}
	if closed, ok := errors.AsType[websocket.CloseError](err); ok && closed.Code == websocket.StatusMessageTooBig {
		size := prefix.Unknown
		_, _ = fmt.Sscanf(closed.Reason, tooLargeReason, &size) // another implementation's reason leaves it unknown
		return size
	}
	if refused := c.findRefusal(err); refused != nil {
		return refused
	}
	if wsock.ClosedCleanly(err) || errors.Is(err, io.EOF) {
		return io.EOF
	}
	return err
}

func (c *conn) writePart(p []byte, first, last bool) error {
	var err error
	if first && last {
		err = c.ws.Write(context.Background(), messageType(p), p)
	} else {
		err = c.writeFragment(p, first, last)
	}

	// Package websocket closes the connection once the peer has said goodbye.
	if errors.Is(err, net.ErrClosed) {
		return io.ErrClosedPipe
	}
	return err
}

func (c *conn) writeFragment(p []byte, first, last bool) error {
	if first {
		message, err := c.ws.Writer(context.Background(), messageType(p))
		if err != nil {
			return err
		}
		c.writing = message
	}

	_, err := c.writing.Write(p)
	if err == nil && !last {
		return nil
	}
	closeErr := c.writing.Close()
	return cmp.Or(err, closeErr)
}

// messageType returns the type of a message that starts with p. No codec but JSON starts with a brace.
func messageType(p []byte) websocket.MessageType {
	if p[0] == '{' {
		return websocket.MessageText
	}
	return websocket.MessageBinary
}

// LimitFrames sets the largest message that is read, and returns the largest that can be sent.
func (c *conn) LimitFrames(limit int) (sendable int) {
	c.Limit = limit
	return limit
}

// KeepAlive pings until ctx ends, or returns false once the peer has been dead for timeout.
func (c *conn) KeepAlive(ctx context.Context, timeout time.Duration) (alive bool) {
	return c.ws.KeepAlive(ctx, timeout)
}

// ConnectionState gives a Server the client's certificate.
func (c *conn) ConnectionState() tls.ConnectionState { return c.tls }

// RemoteAddr returns nil if a custom transport hides the socket.
func (c *conn) RemoteAddr() net.Addr {
	if c.ws.Socket == nil {
		return nil
	}
	return c.ws.Socket.RemoteAddr()
}

// Unacknowledged implements graceful.Backlogger.
func (c *conn) Unacknowledged() (n int, ok bool) { return c.ws.Unacknowledged() }

// Received implements graceful.ReceiveCounter.
func (c *conn) Received() int64 { return c.ws.Received() }

// ExplainClose has a server's close frame say why the connection ends. The first call decides.
func (c *conn) ExplainClose(cause error) {
	// A peer that is silent would not answer, and to it the connection is simply lost.
	isLost := errors.Is(cause, lazily.ErrSilent) && !errors.Is(cause, lazily.ErrDenied)
	if !c.isServer || isLost {
		return
	}
	c.goodbye.CompareAndSwap(nil, new(goodbyeFor(cause, c.Oversize())))
}

// CloseWrite sends the close frame, which also carries the refusal of a message that is too large.
func (c *conn) CloseWrite() error {
	c.halfClosed.Store(true)

	g := goodbyeNormal
	if explained := c.goodbye.Load(); explained != nil {
		g = *explained
	}
	if size := c.Refused(); size > 0 {
		g = goodbyeTooLarge(size)
	}
	return c.ws.WriteClose(g.code, g.reason)
}

// Close cuts the connection. A server that has yet to say why takes a moment to do that first.
func (c *conn) Close() error {
	if g := c.goodbye.Load(); g != nil && !c.halfClosed.Load() {
		c.ws.CloseWithin(g.patience(), g.code, g.reason)
	}
	c.ws.Abort()
	return nil
}
