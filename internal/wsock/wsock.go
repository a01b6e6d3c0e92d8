// Package wsock opens WebSockets that can be half closed or cut at once, that
// notice a dead peer, and that outlast a slow link.
package wsock

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/graceful"
)

// A Conn is a WebSocket with no limit on its messages.
type Conn struct {
	*websocket.Conn
	// Socket is nil if a custom transport hides it.
	Socket net.Conn

	wire wire
	// messageLock is held while a message is written, so that none of the wire's
	// own control frames lands inside a frame.
	messageLock chan struct{}
	owedPong    atomic.Pointer[[]byte]
	pingWaits   atomic.Bool  // a ping has yet to be written
	abandoned   atomic.Int64 // the backlog of a transfer that the close interrupted
}

func newConn() *Conn {
	c := &Conn{messageLock: make(chan struct{}, 1)}
	c.wire.closed = make(chan struct{})
	c.wire.writeLock = make(chan struct{}, 1)
	c.wire.beforeClose = c.noteAbandoned
	return c
}

// lockMessage takes messageLock, unless the output or ctx ends first.
func (c *Conn) lockMessage(ctx context.Context) error {
	select {
	case c.messageLock <- struct{}{}:
	default:
		select {
		case c.messageLock <- struct{}{}:
		case <-c.wire.closed:
			return net.ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if c.wire.closeSent.Load() {
		c.unlockMessage()
		return net.ErrClosed
	}
	return nil
}

func (c *Conn) unlockMessage() {
	<-c.messageLock
}

// Write writes one message.
func (c *Conn) Write(ctx context.Context, kind websocket.MessageType, p []byte) error {
	if err := c.lockMessage(ctx); err != nil {
		return err
	}
	defer c.unlockMessage()
	return c.Conn.Write(ctx, kind, p)
}

// Writer begins a message in fragments. The caller must close it once, even after an error.
func (c *Conn) Writer(ctx context.Context, kind websocket.MessageType) (io.WriteCloser, error) {
	if err := c.lockMessage(ctx); err != nil {
		return nil, err
	}
	message, err := c.Conn.Writer(ctx, kind)
	if err != nil {
		c.unlockMessage()
		return nil, err
	}
	return &messageWriter{WriteCloser: message, conn: c}, nil
}

// A messageWriter holds its Conn's messageLock until it is closed.
type messageWriter struct {
	io.WriteCloser
	conn *Conn
}

func (m *messageWriter) Close() error {
	defer m.conn.unlockMessage()
	return m.WriteCloser.Close()
}

// WriteClose sends a close frame, however long that takes, and ends the output.
// Messages can still be read, up to the peer's own close frame, which closes the
// connection. The reason has at most 123 bytes.
func (c *Conn) WriteClose(code websocket.StatusCode, reason string) error {
	if err := c.lockMessage(context.Background()); err != nil {
		return err
	}
	defer c.unlockMessage()
	payload := binary.BigEndian.AppendUint16(nil, uint16(code))
	return c.wire.writeControl(opClose, append(payload, reason...))
}

// CloseWithin sends a close frame and discards what arrives until the peer has answered, or cuts
// the connection after patience. It may interrupt a message, in either direction.
func (c *Conn) CloseWithin(patience time.Duration, code websocket.StatusCode, reason string) {
	timer := time.AfterFunc(patience, c.Abort)
	defer timer.Stop()
	_ = c.Close(code, reason) // the connection is closed either way
}

// Unacknowledged implements [graceful.Backlogger].
func (c *Conn) Unacknowledged() (n int, ok bool) {
	n, ok = graceful.Unacknowledged(c.Socket)
	if !ok && n == 0 {
		return int(c.abandoned.Load()), false
	}
	return n, ok
}

// noteAbandoned keeps a large backlog in view. Package websocket closes the socket
// as soon as the peer's close frame comes, and then the kernel can no longer be asked.
func (c *Conn) noteAbandoned() {
	if n, _ := graceful.Unacknowledged(c.Socket); n > graceful.SmallBacklog {
		c.abandoned.Store(int64(n))
	}
}

// Received implements [graceful.ReceiveCounter].
func (c *Conn) Received() int64 {
	return c.wire.received.Load()
}

// Abort closes the connection, even in the middle of a closing handshake, which CloseNow would wait for.
func (c *Conn) Abort() {
	socket := c.Socket
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok {
		socket = secure.NetConn() // whose Close does not wait for the peer
	}
	if socket != nil {
		_ = socket.Close()
	}
	_ = c.CloseNow()
}

// ClosedCleanly reports whether a read failed because the peer said goodbye.
func ClosedCleanly(err error) bool {
	switch websocket.CloseStatus(err) {
	case websocket.StatusNormalClosure, websocket.StatusGoingAway, websocket.StatusNoStatusRcvd:
		return true
	}
	return false
}
