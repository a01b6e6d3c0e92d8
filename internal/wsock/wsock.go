// Package wsock opens WebSockets that can always be cut at once, and that can
// notice a dead peer.
package wsock

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"net/http/httptrace"

	"github.com/coder/websocket"
)

// A Conn is a WebSocket with no limit on its messages.
type Conn struct {
	*websocket.Conn
	// Socket is nil if a custom transport hides it.
	Socket net.Conn
	pulse
}

// Accept upgrades a request. After an error, a response has been written.
func Accept(w http.ResponseWriter, r *http.Request, originPatterns []string) (_ *Conn, err error) {
	c, spy := new(Conn), &hijackSpy{ResponseWriter: w}
	if c.Conn, err = websocket.Accept(spy, r, &websocket.AcceptOptions{OriginPatterns: originPatterns, OnPingReceived: c.onPing, OnPongReceived: c.onPong}); err != nil {
		return nil, err
	}
	c.Socket = spy.socket
	c.SetReadLimit(-1)
	return c, nil
}

// Dial returns the status of a server that refused, or else 0.
func Dial(ctx context.Context, url string, client *http.Client, header http.Header) (_ *Conn, status int, err error) {
	c := new(Conn)
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { c.Socket = info.Conn }})
	var resp *http.Response
	c.Conn, resp, err = websocket.Dial(ctx, url, &websocket.DialOptions{
		HTTPClient: client, HTTPHeader: header, Host: header.Get("Host"), OnPingReceived: c.onPing, OnPongReceived: c.onPong,
	})
	if err != nil {
		if resp != nil && resp.StatusCode != http.StatusSwitchingProtocols {
			status = resp.StatusCode
		}
		return nil, status, err
	}
	c.SetReadLimit(-1)
	return c, 0, nil
}

// Abort closes the connection, even in the middle of a closing handshake, which CloseNow would wait for.
func (c *Conn) Abort() {
	socket := c.Socket
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok {
		socket = secure.NetConn()
	}
	if socket != nil {
		_ = socket.Close()
	}
	_ = c.CloseNow()
}

// ClosedCleanly reports whether a read failed because the peer said goodbye.
func ClosedCleanly(err error) bool {
	status := websocket.CloseStatus(err)
	return status == websocket.StatusNormalClosure || status == websocket.StatusGoingAway || status == websocket.StatusNoStatusRcvd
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
