package lazily

import (
	"io"
	"math"
	"net"
	"syscall"
	"time"
)

func control(conn syscall.Conn, f func(fd int)) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) }) // fails only if conn is closed
	}
}

func processOf(conn *net.UnixConn) (p *Process) {
	control(conn, func(fd int) {
		if c, err := syscall.GetsockoptUcred(fd, syscall.SOL_SOCKET, syscall.SO_PEERCRED); err == nil {
			p = &Process{PID: int(c.Pid), UID: int(c.Uid), GID: int(c.Gid)}
		}
	})
	return p
}

// limitUnacknowledged covers the time when data is in flight, in which no keep-alives are sent.
func limitUnacknowledged(conn *net.TCPConn, timeout time.Duration) {
	const tcpUserTimeout = 18
	control(conn, func(fd int) {
		_ = syscall.SetsockoptInt(fd, syscall.IPPROTO_TCP, tcpUserTimeout, int(min(timeout.Milliseconds(), math.MaxInt32)))
	})
}

// tryWriter returns what writes as much as a plain socket takes without waiting, or nil
// for any other conn. It reports no error, which the write of the rest then meets.
func tryWriter(conn io.Writer) func([]byte) int {
	var raw syscall.RawConn
	switch socket := conn.(type) {
	case *net.UnixConn:
		raw, _ = socket.SyscallConn()
	case *net.TCPConn:
		raw, _ = socket.SyscallConn()
	}
	if raw == nil {
		return nil
	}
	// These are outside the function so that a call allocates nothing. Calls take turns.
	var bytes []byte
	var written int
	write := func(fd uintptr) (done bool) {
		written, _ = syscall.SendmsgN(int(fd), bytes, nil, nil, syscall.MSG_DONTWAIT)
		return true
	}
	return func(b []byte) int {
		bytes, written = b, 0
		_ = raw.Write(write)
		bytes = nil
		return max(written, 0)
	}
}
