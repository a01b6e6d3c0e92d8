// Package filelock keeps two processes from using one file.
package filelock

import "os"

// Release unlocks a file and closes it. Closing alone is not enough: a child
// process shares the descriptor, and so the lock, from its fork until its exec.
func Release(file *os.File) error {
	unlock(file)
	return file.Close()
}
