package graceful

import (
	"syscall"
	"unsafe"
)

// sendQueue is [Backlogger.Unacknowledged] for a socket. For a Unix socket it
// measures what the peer has not read.
func sendQueue(fd uintptr) (n int, ok bool) {
	// The kernel goes on counting the bytes that a reset has dropped. Only the
	// lack of a peer tells them from bytes that are on their way.
	_, err := syscall.Getpeername(int(fd))
	connected := err != syscall.ENOTCONN

	const siocoutq = syscall.TIOCOUTQ
	var queued int32
	_, _, errno := syscall.Syscall(syscall.SYS_IOCTL, fd, siocoutq, uintptr(unsafe.Pointer(&queued)))
	if errno != 0 {
		return 0, false
	}
	return int(queued), connected || queued == 0
}
