package subprocess

import (
	"os"
	"syscall"
	"unsafe"
)

// unreadBytes returns how many bytes wait in a pipe, and reports whether it could tell.
func unreadBytes(pipe *os.File) (int64, bool) {
	raw, err := pipe.SyscallConn()
	if err != nil {
		return 0, false
	}
	var n int32
	var errno syscall.Errno
	err = raw.Control(func(fd uintptr) {
		_, _, errno = syscall.Syscall(syscall.SYS_IOCTL, fd, syscall.TIOCINQ, uintptr(unsafe.Pointer(&n)))
	})
	return int64(n), err == nil && errno == 0
}
