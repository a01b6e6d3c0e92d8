//go:build !windows

package lazily

import "syscall"

const (
	errRefused    = syscall.ECONNREFUSED
	errReset      = syscall.ECONNRESET
	errBrokenPipe = syscall.EPIPE
)
