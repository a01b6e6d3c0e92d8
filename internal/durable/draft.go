package durable

import (
	"crypto/rand"
	"io/fs"
	"os"
	"path/filepath"
)

// A Draft is a file that gets its name only once it is whole and on the disk.
// Defer Discard, write to it, and call Commit.
type Draft struct {
	root      *os.Root
	path      string
	file      *os.File // nil once it is closed
	flushErr  error
	committed bool
}

// Create starts a Draft inside root. Until it is committed, its path is prefix
// and some random letters, by which an owner can find what a crash has left.
func Create(root *os.Root, prefix string, perm fs.FileMode) (*Draft, error) {
	path := prefix + rand.Text()
	file, err := root.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return nil, err
	}
	return &Draft{root: root, path: path, file: file}, nil
}

func (d *Draft) Write(p []byte) (int, error) {
	if d.file == nil {
		return 0, fs.ErrClosed
	}
	return d.file.Write(p)
}

// Flush puts the bytes on the disk, and ends the writing. Commit does so too:
// Flush is for a caller that wants this slow step done before it takes a lock.
func (d *Draft) Flush() error {
	if d.file == nil {
		return d.flushErr
	}
	d.flushErr = syncFile(d.file)
	closeErr := d.file.Close()
	d.file = nil
	if d.flushErr == nil {
		d.flushErr = closeErr
	}
	return d.flushErr
}

// Commit gives the file its path inside the root, in place of any file there,
// and returns once that is on the disk. If only the last sync fails, the file has
// its path, but may lose it in a power cut.
func (d *Draft) Commit(path string) error {
	if err := d.Flush(); err != nil {
		return err
	}
	if err := d.root.Rename(d.path, path); err != nil {
		return err
	}
	d.committed = true
	return syncFolder(d.root.Open, filepath.Dir(path))
}

// Discard removes the file unless it was committed. It reports nothing, since it
// follows an error that says more.
func (d *Draft) Discard() {
	if d.committed {
		return
	}
	if d.file != nil {
		_ = d.file.Close()
		d.file = nil
	}
	_ = d.root.Remove(d.path)
}
