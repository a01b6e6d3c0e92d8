package subprocess

import "os"

// unreadBytes returns how many bytes wait in a pipe, and reports whether it could tell.
// This system gives that as the size of either end, for as long as both are open.
func unreadBytes(pipe *os.File) (int64, bool) {
	info, err := pipe.Stat()
	if err != nil {
		return 0, false
	}
	return info.Size(), true
}
