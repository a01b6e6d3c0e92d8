package output

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// tempPrefix starts the name that a result has until it is whole.
const tempPrefix = ".triwire-"

// A File is one result. It is written, and then either committed or discarded.
type File interface {
	io.Writer
	// Commit gives the file its name, with suffix after it.
	Commit(suffix string) error
	// Discard takes back what was written, where that is possible. It may follow
	// a Commit that failed. It reports nothing, since an earlier error says more.
	Discard()
}

// An atomicFile appears under its name whole, or not at all.
type atomicFile struct {
	*os.File
	root     *os.Root
	tempName string
	name     string
}

// createAtomic starts a file inside root, whatever links lie on the way to name.
// It makes the folders that are missing.
func createAtomic(root *os.Root, name string) (File, error) {
	const flags = os.O_WRONLY | os.O_CREATE | os.O_EXCL
	dir := filepath.Dir(name)
	tempName := filepath.Join(dir, tempPrefix+rand.Text())

	file, err := root.OpenFile(tempName, flags, filePerm)
	if errors.Is(err, fs.ErrNotExist) {
		if err := root.MkdirAll(dir, folderPerm); err != nil {
			return nil, err
		}
		file, err = root.OpenFile(tempName, flags, filePerm)
	}
	if err != nil {
		return nil, err
	}
	return &atomicFile{File: file, root: root, tempName: tempName, name: name}, nil
}

func (f *atomicFile) Commit(suffix string) error {
	if err := f.Close(); err != nil {
		return err
	}
	return f.root.Rename(f.tempName, f.name+suffix)
}

func (f *atomicFile) Discard() {
	_ = f.Close()
	_ = f.root.Remove(f.tempName)
}

// A streamFile is standard output, a pipe or a device, where what is written cannot be taken back.
type streamFile struct{ *os.File }

func (s streamFile) Commit(string) error {
	return s.Close()
}

func (s streamFile) Discard() {
	_ = s.Close()
}
