package lazily

import (
	"io"
	"math"
	"net"
	"syscall"
	"time"
)

// tcpUserTimeout is the socket option TCP_USER_TIMEOUT, which package syscall lacks.
const tcpUserTimeout = 18

// withDescriptor calls f with the descriptor of conn, unless conn is closed.
func withDescriptor(conn syscall.Conn, f func(fd int)) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { f(int(fd)) })
}

// processOf returns the process at the other end of conn, or nil if the kernel does not say.
func processOf(conn *net.UnixConn) *Process {
	var process *Process
	withDescriptor(conn, func(fd int) {
		cred, err := syscall.GetsockoptUcred(fd, syscall.SOL_SOCKET, syscall.SO_PEERCRED)
		if err != nil {
			return
		}
		process = &Process{PID: int(cred.Pid), UID: int(cred.Uid), GID: int(cred.Gid)}
	})
	return process
}

// limitUnacknowledged has the kernel end a connection whose data goes unacknowledged for
// timeout. That covers the time when data is in flight, in which no keep-alives are sent.
func limitUnacknowledged(conn *net.TCPConn, timeout time.Duration) {
	milliseconds := int(min(timeout.Milliseconds(), math.MaxInt32))
	withDescriptor(conn, func(fd int) {
		_ = syscall.SetsockoptInt(fd, syscall.IPPROTO_TCP, tcpUserTimeout, milliseconds)
	})
}

// A directWriter writes to a socket without ever waiting. It is not safe for concurrent use.
type directWriter struct {
	socket syscall.RawConn

	// These carry the argument and the result of send, so that a write allocates nothing.
	sendFunc func(fd uintptr) (done bool)
	bytes    []byte
	written  int
}

// newDirectWriter returns nil unless conn is itself a socket. It must not look under a
// wrapper, since the writes would bypass one that encrypts or counts the bytes.
func newDirectWriter(conn io.Writer) *directWriter {
	var socket syscall.Conn
	switch conn := conn.(type) {
	case *net.UnixConn:
		socket = conn
	case *net.TCPConn:
		socket = conn
	default:
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil
	}

	w := &directWriter{socket: raw}
	w.sendFunc = w.send
	return w
}

// write returns how much of b the socket took. It reports no error, since the ordinary
// write of the rest meets the same one.
func (w *directWriter) write(b []byte) int {
	w.bytes = b
	w.written = 0
	_ = w.socket.Write(w.sendFunc)
	w.bytes = nil
	return max(w.written, 0)
}

// send makes the system call, and tells the runtime not to wait for room.
func (w *directWriter) send(fd uintptr) (done bool) {
	w.written, _ = syscall.SendmsgN(int(fd), w.bytes, nil, nil, syscall.MSG_DONTWAIT)
	return true
}
