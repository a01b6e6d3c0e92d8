//go:build !unix || aix || solaris

package filelock

import "os"

// Try lets everyone in, since the standard library has no file locks here.
func Try(*os.File) bool { return true }

func unlock(*os.File) {}
