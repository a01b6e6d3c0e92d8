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
func AcceptWebSocket(w http.ResponseWriter, r *http.Request, opts *Options) (gs1.Conn, error) {
	o := opts.orZero()
	return acceptWebSocket(w, r, o, o.limits())
}

func acceptWebSocket(w http.ResponseWriter, r *http.Request, opts *Options, l limits) (gs1.Conn, error) {
	ws, err := wsock.Accept(w, r, opts.OriginPatterns)
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, l), nil
}

func dialWebSocket(ctx context.Context, url string, opts *Options) (gs1.Conn, error) {
	ws, status, err := wsock.Dial(ctx, url, opts.client(), opts.header())
	if status != 0 {
		return nil, &StatusError{status}
	}
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, opts.limits()), nil
}

type webSocketConn struct {
	ws      *wsock.Conn
	in      gs1.Conn // reads the messages, with an io.EOF after each
	encoder *encoder
	small   bytes.Buffer
	silent  atomic.Bool // the peer would not answer a closing handshake
	close   sync.Once
}

func newWebSocketConn(ws *wsock.Conn, l limits) *webSocketConn {
	in := gs1.NewConn(&messages{ws: ws.Conn}, nil, &gs1.Options{MaxPayloadBytes: l.received, MaxHeaderBytes: l.header})
	return &webSocketConn{ws: ws, in: in, encoder: newEncoder(l.sent)}
}

func (c *webSocketConn) Traits() gs1.Traits {
	return gs1.Traits{CanSend: true, CanRecv: true, KeepAlive: true}
}

func (c *webSocketConn) Send(ctx context.Context, frames ...gs1.Frame) error {
	if err := c.encoder.check(frames); err != nil {
		return err
	}
	return stall.Abortable(ctx, func() { _ = c.ws.CloseNow() }, func() error {
		for _, f := range frames {
			if err := c.send(ctx, f); err != nil {
				return err
			}
		}
		return nil
	})
}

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

func (c *webSocketConn) Close() error {
	c.close.Do(func() {
		_ = c.in.Close()
		if c.silent.Load() {
			_ = c.ws.CloseNow()
			return
		}
		// The handshake has no timeout of its own for a peer that stops inside a message.
		defer time.AfterFunc(closeWait, c.ws.Abort).Stop()
		_ = c.ws.Close(websocket.StatusNormalClosure, "") // fails if the peer has gone first
	})
	return nil
}

var errClosedCleanly = errors.New("gs1http: the WebSocket is closed")

// messages reads one message after another, and returns io.EOF at the end of each.
type messages struct {
	ws      *websocket.Conn
	current io.Reader
	err     error
}

func (m *messages) Read(p []byte) (n int, err error) {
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
