//go:build unix

package shm

import (
	"io/fs"
	"os"
	"syscall"
)

// isPrivate reports whether a file belongs to this user, and is closed to all others.
func isPrivate(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || int(stat.Uid) != os.Geteuid() {
		return false
	}
	const groupAndOthers = 0o077
	return info.Mode().Perm()&groupAndOthers == 0
}
