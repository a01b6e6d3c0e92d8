package graceful

import "syscall"

// sendQueue is [Backlogger.Unacknowledged] for a socket.
func sendQueue(fd uintptr) (n int, ok bool) {
	// A reset empties the queue, which must not pass for an acknowledgement.
	if _, err := syscall.Getpeername(int(fd)); err != nil {
		return 0, false
	}
	n, err := syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_NWRITE)
	if err != nil {
		return 0, false
	}
	return n, true
}
