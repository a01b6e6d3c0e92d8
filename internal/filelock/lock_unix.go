//go:build unix && !aix && !solaris

package filelock

import (
	"os"
	"syscall"
)

// Try locks the file, and reports false if someone else holds it. A file system
// without locks lets everyone in. The lock lasts until [Release], or the end of the process.
func Try(file *os.File) bool {
	err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	return err != syscall.EWOULDBLOCK
}

func unlock(file *os.File) {
	_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) // It fails only where there was no lock.
}
