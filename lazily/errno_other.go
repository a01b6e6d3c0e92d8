//go:build !windows

package lazily

import "syscall"

// These are the errors of a socket that this package tells apart.
const (
	errRefused    = syscall.ECONNREFUSED
	errReset      = syscall.ECONNRESET
	errBrokenPipe = syscall.EPIPE
)
