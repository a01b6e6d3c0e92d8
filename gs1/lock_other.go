//go:build !unix || aix || solaris

package gs1

import "os"

// tryLock lets everyone in, since the standard library has no file locks here.
func tryLock(*os.File) bool { return true }
