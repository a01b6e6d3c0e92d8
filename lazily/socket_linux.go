package lazily

import (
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
