package gs1http

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/stall"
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
	spy := &hijackSpy{ResponseWriter: w}
	ws, err := websocket.Accept(spy, r, &websocket.AcceptOptions{OriginPatterns: opts.OriginPatterns})
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, spy.socket, l), nil
}

// A hijackSpy notes the socket under a WebSocket.
type hijackSpy struct {
	http.ResponseWriter
	socket net.Conn
}

func (h *hijackSpy) Hijack() (_ net.Conn, rw *bufio.ReadWriter, err error) {
	h.socket, rw, err = http.NewResponseController(h.ResponseWriter).Hijack()
	return h.socket, rw, err
}

// WriteHeaderNow is for Gin, which sends no header until it is called.
func (h *hijackSpy) WriteHeaderNow() {
	if w, ok := h.ResponseWriter.(interface{ WriteHeaderNow() }); ok {
		w.WriteHeaderNow()
	}
}

func dialWebSocket(ctx context.Context, url string, opts *Options) (gs1.Conn, error) {
	var socket net.Conn
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { socket = info.Conn }})
	ws, resp, err := websocket.Dial(ctx, url, &websocket.DialOptions{HTTPClient: opts.client(), HTTPHeader: opts.header(), Host: opts.Header.Get("Host")})
	if err != nil && resp != nil && resp.StatusCode != http.StatusSwitchingProtocols {
		return nil, &StatusError{resp.StatusCode}
	}
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, socket, opts.limits()), nil
}

type webSocketConn struct {
	ws      *websocket.Conn
	socket  net.Conn // nil if a custom transport hides it
	in      gs1.Conn // reads the messages, with an io.EOF after each
	encoder *encoder
	small   bytes.Buffer
	silent  atomic.Bool // the peer would not answer a closing handshake
	close   sync.Once
}

func newWebSocketConn(ws *websocket.Conn, socket net.Conn, l limits) *webSocketConn {
	ws.SetReadLimit(-1) // messages are streamed into a reader that has our own limits
	in := gs1.NewConn(&messages{ws: ws}, nil, &gs1.Options{MaxPayloadBytes: l.received, MaxHeaderBytes: l.header})
	return &webSocketConn{ws: ws, socket: socket, in: in, encoder: newEncoder(l.sent)}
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
		if c.socket != nil {
			// The handshake has no timeout of its own for a peer that stops inside a message.
			defer time.AfterFunc(closeWait, func() { _ = c.socket.Close() }).Stop()
		}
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
	switch status := websocket.CloseStatus(err); {
	case err == nil:
	case m.current == nil && (status == websocket.StatusNormalClosure || status == websocket.StatusGoingAway || status == websocket.StatusNoStatusRcvd):
		m.err = errClosedCleanly
	case errors.Is(err, io.EOF):
		m.err = fmt.Errorf("gs1http: the WebSocket was cut: %w", io.ErrUnexpectedEOF)
	default:
		m.err = err
	}
}
