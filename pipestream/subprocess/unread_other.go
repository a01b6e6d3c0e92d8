//go:build !linux && !darwin

package subprocess

import "os"

// unreadBytes reports that it cannot tell how many bytes wait in a pipe.
func unreadBytes(*os.File) (int64, bool) { return 0, false }
