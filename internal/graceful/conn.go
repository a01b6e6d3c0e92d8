package graceful

import (
	"context"
	"io"
	"net"
	"syscall"
	"time"
)

// A HalfCloser can end its output alone. Its peer then reads all that was
// written, and the end. Without one a close does not wait for the peer.
type HalfCloser interface {
	// CloseWrite may block until the connection is closed.
	CloseWrite() error
}

// A Backlogger knows how much of its output is still on the way. A socket of
// package net needs no such method, since its kernel is asked.
type Backlogger interface {
	// Unacknowledged returns how many written bytes the other end's system has not
	// acknowledged. If ok is false, a positive n was lost to a reset, and 0 means
	// that nothing is known.
	Unacknowledged() (n int, ok bool)
}

// A ReceiveCounter hears its peer in ways that its reader does not, as a
// WebSocket hears pings. A close takes that for a sign of life.
type ReceiveCounter interface {
	// Received returns a count that grows whenever anything arrives.
	Received() int64
}

// A Drainer takes [Closing.Drain] over, because its user cannot read it to its end.
type Drainer interface {
	Drain(ctx context.Context, traffic *Traffic, patience time.Duration) error
}

// An Aborter has a Close that waits for the peer, and a way to cut that short.
type Aborter interface {
	// Abort closes the connection at once, even during a Close.
	Abort()
}

// Find returns conn, or the first connection under it, that is a T. It looks
// through a method NetConn, as TLS has, and through a method Unwrap that returns
// a net.Conn, an io.ReadWriteCloser or an io.Writer.
func Find[T any](conn any) (found T, ok bool) {
	for conn != nil {
		if found, ok = conn.(T); ok {
			return found, true
		}
		conn = unwrap(conn)
	}
	return found, false
}

func unwrap(conn any) any {
	switch wrapper := conn.(type) {
	case interface{ NetConn() net.Conn }:
		return wrapper.NetConn()
	case interface{ Unwrap() net.Conn }:
		return wrapper.Unwrap()
	case interface{ Unwrap() io.ReadWriteCloser }:
		return wrapper.Unwrap()
	case interface{ Unwrap() io.Writer }:
		return wrapper.Unwrap()
	}
	return nil
}

// A socket is a connection that the kernel holds.
type socket interface {
	net.Conn
	syscall.Conn
}

// Unacknowledged is [Backlogger.Unacknowledged] for any connection.
func Unacknowledged(conn any) (n int, ok bool) {
	if backlogger, ok := Find[Backlogger](conn); ok {
		return backlogger.Unacknowledged()
	}

	s, found := Find[socket](conn)
	if !found {
		return 0, false
	}
	raw, err := s.SyscallConn()
	if err != nil {
		return 0, false
	}
	// Control fails only for a closed socket, of which nothing is known.
	_ = raw.Control(func(fd uintptr) {
		n, ok = sendQueue(fd)
	})
	return n, ok
}

// CloseSoon closes a connection whose peer is owed nothing more. A Close that
// says goodbye to the peer has [Linger] to do so.
func CloseSoon(conn io.Closer, transport any) error {
	if aborter, ok := Find[Aborter](transport); ok {
		timer := time.AfterFunc(Linger, aborter.Abort)
		defer timer.Stop()
	}
	return conn.Close()
}
