//go:build unix && !aix && !solaris

package gs1

import (
	"os"
	"syscall"
)

// tryLock reports false if someone else holds the file. A file system without
// locks lets everyone in. The lock ends with the file, or the process.
func tryLock(file *os.File) bool {
	return syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != syscall.EWOULDBLOCK
}
