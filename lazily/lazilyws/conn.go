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
	"github.com/triwire/triwire/lazily/internal/prefix"
)

// A conn is a WebSocket as a stream. Its calls take no context, since Close is what ends them.
type conn struct {
	prefix.Reader
	prefix.Writer
	ws      *wsock.Conn
	tls     tls.ConnectionState
	reading io.Reader
	writing io.WriteCloser
	leaving atomic.Bool
}

func newConn(ws *wsock.Conn, state *tls.ConnectionState) *conn {
	c := &conn{ws: ws, tls: *cmp.Or(state, new(tls.ConnectionState))}
	c.Reader.Part, c.Writer.Part = c.readPart, c.writePart
	return c
}

const tooLargeReason = "a message of %d bytes is above max_frame_size"

func (c *conn) readPart(p []byte) (n int, end bool, err error) {
	if c.reading == nil {
		if _, c.reading, err = c.ws.Reader(context.Background()); err != nil {
			return 0, false, c.explainEnd(err)
		}
	}
	if n, err = c.reading.Read(p); err == io.EOF {
		c.reading = nil
		return n, true, nil
	}
	return n, false, err
}

// explainEnd is for an error between messages.
func (c *conn) explainEnd(err error) error {
	if c.leaving.Load() {
		return io.EOF // any close frame is the echo of ours
	}
	if closed, ok := errors.AsType[websocket.CloseError](err); ok && closed.Code == websocket.StatusMessageTooBig {
		size := prefix.Unknown
		_, _ = fmt.Sscanf(closed.Reason, tooLargeReason, &size)
		return size
	}
	if wsock.ClosedCleanly(err) || errors.Is(err, io.EOF) {
		return io.EOF
	}
	return err
}

func (c *conn) writePart(p []byte, first, last bool) (err error) {
	defer func() {
		if errors.Is(err, net.ErrClosed) { // as it is once the peer has said goodbye
			err = io.ErrClosedPipe
		}
	}()
	kind := websocket.MessageBinary
	if p[0] == '{' { // with which no other codec starts
		kind = websocket.MessageText
	}
	if first && last {
		return c.ws.Write(context.Background(), kind, p)
	}
	if first {
		if c.writing, err = c.ws.Writer(context.Background(), kind); err != nil {
			return err
		}
	}
	_, err = c.writing.Write(p)
	if err != nil || last {
		closeErr := c.writing.Close()
		err = cmp.Or(err, closeErr)
	}
	return err
}

func (c *conn) LimitFrames(limit int) (sendable int) {
	c.Limit = limit
	return limit
}

func (c *conn) KeepAlive(ctx context.Context, timeout time.Duration) bool {
	return c.ws.KeepAlive(ctx, timeout)
}

func (c *conn) ConnectionState() tls.ConnectionState { return c.tls }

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

func (c *conn) CloseWrite() error {
	c.leaving.Store(true)
	if size := c.Refused(); size > 0 {
		return c.ws.WriteClose(websocket.StatusMessageTooBig, fmt.Sprintf(tooLargeReason, uint32(size)))
	}
	return c.ws.WriteClose(websocket.StatusNormalClosure, "")
}

func (c *conn) Close() error {
	c.ws.Abort()
	return nil
}
