package wsock

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"net/http/httptrace"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/redact"
	"github.com/triwire/triwire/internal/redirect"
	"github.com/triwire/triwire/internal/retryafter"
)

// noReadLimit leaves the size of a message to the protocol above.
const noReadLimit = -1

// Accept upgrades a request. After an error, a response has been written.
//
// If the client offers subprotocols, one is echoed, unless w's header has one already.
func Accept(w http.ResponseWriter, r *http.Request, originPatterns []string) (*Conn, error) {
	c := newConn()
	opts := &websocket.AcceptOptions{OriginPatterns: originPatterns, OnPingReceived: c.onPing}
	if w.Header().Get(subprotocolHeader) == "" {
		opts.Subprotocols = []string{chooseSubprotocol(offeredSubprotocols(r.Header))}
	}

	ws, err := websocket.Accept(&hijacker{ResponseWriter: w, conn: c}, r, opts)
	if err != nil {
		return nil, err
	}
	ws.SetReadLimit(noReadLimit)
	c.Conn = ws
	return c, nil
}

// Dial opens a WebSocket. If the server refuses, status is that of its response,
// and the error carries any Retry-After for a redial loop. No error shows the secrets of url.
func Dial(ctx context.Context, url string, client *http.Client, header http.Header) (_ *Conn, status int, _ error) {
	c := newConn()
	c.wire.masked = true
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { c.Socket = info.Conn },
	})

	ws, resp, err := websocket.Dial(ctx, url, &websocket.DialOptions{
		HTTPClient:     wiredClient(client, &c.wire),
		HTTPHeader:     header,
		Host:           header.Get("Host"),
		Subprotocols:   offeredSubprotocols(header), // or the server's echo is taken for a fault
		OnPingReceived: c.onPing,
	})
	if err != nil {
		if resp != nil && resp.StatusCode != http.StatusSwitchingProtocols {
			return nil, resp.StatusCode, retryafter.Attach(err, resp.Header)
		}
		return nil, 0, redact.Error(err)
	}
	ws.SetReadLimit(noReadLimit)
	c.Conn = ws
	return c, 0, nil
}

// IsDenial reports whether a status from Dial says that the credentials are not good enough.
func IsDenial(status int) bool {
	return status == http.StatusUnauthorized || status == http.StatusForbidden
}

// wiredClient returns a copy of client, or of the default one, that upgrades onto w.
func wiredClient(client *http.Client, w *wire) *http.Client {
	wired := redirect.Client(client) // package websocket would follow redirects without end
	next := wired.Transport
	if next == nil {
		next = http.DefaultTransport
	}
	wired.Transport = wiredTransport{next: next, wire: w}
	return wired
}

// A hijacker gives package websocket the socket of a request through conn's wire.
type hijacker struct {
	http.ResponseWriter
	conn *Conn
}

func (h *hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	socket, buffers, err := http.NewResponseController(h.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	if err := buffers.Flush(); err != nil {
		_ = socket.Close()
		return nil, nil, err
	}
	h.conn.Socket = socket
	h.conn.wire.stream = socket
	buffers.Writer.Reset(&h.conn.wire)
	return wiredConn{Conn: socket, wire: &h.conn.wire}, buffers, nil
}

// WriteHeaderNow is for Gin, which sends no header until it is called.
func (h *hijacker) WriteHeaderNow() {
	if w, ok := h.ResponseWriter.(interface{ WriteHeaderNow() }); ok {
		w.WriteHeaderNow()
	}
}
