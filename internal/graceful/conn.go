package graceful

import (
	"context"
	"io"
	"net"
	"reflect"
	"syscall"
	"time"
)

// A HalfCloser can end its output alone. Its peer then reads all that was
// written, and the end. Without one a close waits only for the acknowledgement.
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
//
// It also looks through a wrapper that merely embeds a net.Conn, as those of many listeners
// do, or an io.ReadWriteCloser. [Find] does not, since only a wrapper's author knows that
// acting behind it is safe.
func Unacknowledged(conn any) (n int, ok bool) {
	for conn != nil {
		switch conn := conn.(type) {
		case Backlogger:
			return conn.Unacknowledged()
		case socket:
			return socketBacklog(conn)
		}

		inner := unwrap(conn)
		if inner == nil {
			inner = embeddedConn(conn)
		}
		conn = inner
	}
	return 0, false
}

// embeddedConn returns the net.Conn or io.ReadWriteCloser that a struct, or a pointer to one,
// embeds. It returns nil for anything else.
func embeddedConn(conn any) any {
	wrapper := reflect.Indirect(reflect.ValueOf(conn))
	if wrapper.Kind() != reflect.Struct {
		return nil
	}
	for field, value := range wrapper.Fields() {
		isConn := field.Type == reflect.TypeFor[net.Conn]() || field.Type == reflect.TypeFor[io.ReadWriteCloser]()
		if field.Anonymous && field.IsExported() && isConn {
			return value.Interface()
		}
	}
	return nil
}

func socketBacklog(s socket) (n int, ok bool) {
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
