//go:build !unix

package shm

import "io/fs"

// isPrivate reports false, since only Unix says who may enter a folder.
func isPrivate(fs.FileInfo) bool { return false }
