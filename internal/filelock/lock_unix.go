//go:build unix && !aix && !solaris

package filelock

import (
	"os"
	"syscall"
)

// Try reports false if someone else holds the file. A file system without
// locks lets everyone in. The lock ends with the file, or the process.
func Try(file *os.File) bool {
	return syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != syscall.EWOULDBLOCK
}
