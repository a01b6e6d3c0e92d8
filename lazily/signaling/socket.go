package signaling

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

// A socket is a WebSocket as both the Server and the Client use it. It pings the other
// end, and can wait until that end has all that was written.
type socket struct {
	ws        *wsock.Conn
	readLimit int
	timeout   time.Duration
	traffic   graceful.Traffic

	// ctx ends with the connection. Its cause is the reason, which is io.EOF if the
	// other end said goodbye. Calling fail cuts the connection.
	ctx     context.Context
	fail    context.CancelCauseFunc
	pinging sync.WaitGroup
}

// newSocket takes ws over. The caller has to keep reading, and to call close in the end.
func newSocket(ws *wsock.Conn, readLimit int, timeout time.Duration) *socket {
	ws.SetReadLimit(int64(readLimit))
	s := &socket{ws: ws, readLimit: readLimit, timeout: timeout}
	s.ctx, s.fail = context.WithCancelCause(context.Background())
	s.pinging.Go(s.keepAlive)
	return s
}

// keepAlive pings until the connection ends or the other end is dead, and then cuts it.
func (s *socket) keepAlive() {
	if alive := s.ws.KeepAlive(s.ctx, s.timeout); !alive {
		s.fail(fmt.Errorf("signaling: %w for %v (Options.Timeout)", lazily.ErrSilent, s.timeout))
	}
	s.ws.Abort()
}

// read returns the next message. A failure ends the connection, and read then returns
// the first reason for that end.
func (s *socket) read() ([]byte, error) {
	_, b, err := s.ws.Read(context.Background())
	if err == nil {
		s.traffic.Heard()
		return b, nil
	}

	switch {
	case wsock.ClosedCleanly(err):
		err = io.EOF
	case errors.Is(err, websocket.ErrMessageTooBig):
		err = fmt.Errorf("signaling: a message is above the limit of %d bytes (Options.MaxMessageBytes)", s.readLimit)
	}
	s.fail(err)
	return nil, context.Cause(s.ctx)
}

// write sends one message. If ctx ends in the middle, so does the connection.
func (s *socket) write(ctx context.Context, b []byte) error {
	s.traffic.Sent(len(b))
	return s.ws.Write(ctx, websocket.MessageText, b)
}

// drain says goodbye with a status, and waits until the other end has all that was
// written, for as long as bytes move. Another goroutine has to keep reading meanwhile.
func (s *socket) drain(ctx context.Context, status websocket.StatusCode) error {
	closing := graceful.Closing{
		Conn:     halfCloser{Conn: s.ws, status: status},
		Traffic:  &s.traffic,
		Input:    s.ctx,
		Patience: s.timeout,
	}
	return closing.Drain(ctx)
}

// close cuts the connection, unless it has ended already, and waits for the pings to stop.
func (s *socket) close() {
	s.fail(lazily.ErrClosed)
	s.pinging.Wait()
}

// A halfCloser is a [graceful.HalfCloser] that ends a WebSocket's output with a close frame.
type halfCloser struct {
	*wsock.Conn
	status websocket.StatusCode
}

func (h halfCloser) CloseWrite() error { return h.WriteClose(h.status, "") }
