// Package durable makes files and folders that outlast a power cut.
//
// Syncing a file keeps its bytes. Its name is in its folder, which has to be
// synced too, and so on up to a folder that was there before.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// syncFile is a variable so that tests can watch it and make it fail.
var syncFile = (*os.File).Sync

// SyncFolder puts the names in a folder on the disk.
func SyncFolder(path string) error { return syncFolder(os.Open, path) }

func syncFolder(open func(string) (*os.File, error), path string) error {
	if runtime.GOOS == "windows" {
		return nil // Windows cannot sync a folder that is opened for reading.
	}
	folder, err := open(path)
	if err != nil {
		return err
	}
	defer folder.Close()

	err = syncFile(folder)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) {
		return nil // Some file systems have no such call, and so nothing more can be done.
	}
	return err
}

// MkdirAll is like [os.MkdirAll], and puts the name of each folder that it makes on the disk.
func MkdirAll(path string, perm fs.FileMode) error {
	missing := missingFolders(path)
	if err := os.MkdirAll(path, perm); err != nil {
		return err
	}
	for _, made := range missing {
		// The system resolves "..", which finds the real parent even behind a link.
		err := SyncFolder(made + string(filepath.Separator) + "..")
		if err != nil {
			// A second call would take the folders for old ones, and sync nothing.
			removeEmpty(missing)
			return err
		}
	}
	return nil
}

// missingFolders returns those of path and its parents that do not exist, deepest first.
func missingFolders(path string) []string {
	var missing []string
	for path = filepath.Clean(path); path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, path)
	}
	return missing
}

func removeEmpty(folders []string) {
	for _, folder := range folders {
		_ = os.Remove(folder) // This fails, rightly, if someone else has put a file there.
	}
}

// MkdirAllIn is [MkdirAll] inside root. It syncs the whole way down from root,
// since another goroutine may have made a folder and not synced it yet.
func MkdirAllIn(root *os.Root, path string, perm fs.FileMode) error {
	if err := root.MkdirAll(path, perm); err != nil {
		return err
	}
	for path = filepath.Clean(path); path != filepath.Dir(path); path = filepath.Dir(path) {
		if err := syncFolder(root.Open, filepath.Dir(path)); err != nil {
			return err
		}
	}
	return nil
}

// RemoveIn is like [os.Root.Remove], and returns nil only once the name is gone from the disk.
// A name that is missing is no error, so a call that failed to sync can be made again.
func RemoveIn(root *os.Root, path string) error {
	err := root.Remove(path)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = syncFolder(root.Open, filepath.Dir(path))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil // Its folder is missing too.
	}
	return err
}
