//go:build !unix

package shm

import "io/fs"

func private(fs.FileInfo) bool { return false }
