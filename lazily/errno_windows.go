package lazily

import "syscall"

// These are the errors of a socket that this package tells apart.
const (
	errRefused    = syscall.Errno(10061) // This is WSAECONNREFUSED, which package syscall lacks.
	errReset      = syscall.WSAECONNRESET
	errBrokenPipe = syscall.ERROR_BROKEN_PIPE
)
