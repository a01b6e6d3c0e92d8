package lazily

import "syscall"

const (
	errRefused    = syscall.Errno(10061) // WSAECONNREFUSED
	errReset      = syscall.WSAECONNRESET
	errBrokenPipe = syscall.ERROR_BROKEN_PIPE
)
