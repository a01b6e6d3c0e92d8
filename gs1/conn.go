package gs1

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
)

// A Conn carries frames as they are. A [Session] adds the protocol's rules.
//
// One goroutine may send while another receives, and any may close.
//
// A Conn that wraps another should have a method that returns it:
//
//	Unwrap() Conn
//
// Through that method a [Session], [Feed] or [Follower] finds what the transport
// does besides carrying frames: a close that waits until the peer has everything,
// the cursors of SSE, and the seqs that [AppendFile] has found in its file. A
// Stream's frames still go through the wrapper, whose Send must pass them on before
// it returns. Likewise, a stream that wraps a socket for [NewConn] should have a
// method Unwrap() net.Conn.
type Conn interface {
	// Send writes the frames in order. If ctx ends during the write, the
	// connection is of no more use, since half a frame may have gone out.
	Send(ctx context.Context, frames ...Frame) error
	// Recv returns the next frame, whose payload is valid until the next call,
	// or io.EOF at a clean end. If ctx ends first, nothing is lost and Recv may
	// be called again. Faults are as for [Reader.Read].
	Recv(ctx context.Context) (Frame, error)
	// Close ends the connection and unblocks its calls. It is idempotent.
	Close() error
	// Traits says what the transport can do.
	Traits() Traits
}

// Traits describe a transport. A call in a direction that it lacks fails with
// [errors.ErrUnsupported].
type Traits struct {
	CanSend, CanRecv bool
	// KeepAlive is set if pings should flow, and silence means that the peer is
	// gone. It is not for a file or a one-way pipe.
	KeepAlive bool
}

var (
	errCannotSend = fmt.Errorf("gs1: the transport only receives: %w", errors.ErrUnsupported)
	errCannotRecv = fmt.Errorf("gs1: the transport only sends: %w", errors.ErrUnsupported)
)

// transportOf returns the value on which package graceful finds the optional methods of conn.
func transportOf(conn Conn) any {
	conn = innermost(conn)
	if stream, ok := conn.(*streamConn); ok {
		return stream.dst
	}
	return conn
}

// isSocket reports whether conn is a two-way byte stream whose output can end alone.
func isSocket(conn Conn) bool {
	stream, ok := innermost(conn).(*streamConn)
	if !ok || stream.reader == nil {
		return false
	}
	_, ok = graceful.Find[graceful.HalfCloser](stream.dst)
	return ok
}

// closeSoon closes conn without waiting long for its peer.
func closeSoon(conn Conn) error {
	return guard.Call("Conn.Close", func() error {
		return graceful.CloseSoon(conn, transportOf(conn))
	})
}

// endOfInput returns the cause for a [graceful.Closing]'s Input, once reading has ended with err.
func endOfInput(err error) error {
	if isFrameError(err) || err == errPeerLeft || err == errCannotRecv {
		return io.EOF // the connection itself is sound
	}
	return err
}

// wireSize estimates the bytes that frames take on a connection.
func wireSize(frames []Frame) int {
	const usualHeader = 48
	size := len(frames) * usualHeader
	for i := range frames {
		size += len(frames[i].Payload)
	}
	return size
}
