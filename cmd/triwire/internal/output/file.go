package output

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/triwire/triwire/internal/durable"
)

// tempPrefix starts the name that a result has until it is whole.
const tempPrefix = ".triwire-"

// A File is one result. It is written, and then either committed or discarded.
type File interface {
	io.Writer
	// Commit gives the file its name, with suffix after it, and returns once that
	// is on the disk. Different Files may be committed concurrently.
	Commit(suffix string) error
	// Discard takes back what was written, where that is possible. It may follow
	// a Commit that failed. It reports nothing, since an earlier error says more.
	Discard()
}

// An atomicFile appears under its name whole, or not at all.
type atomicFile struct {
	*durable.Draft
	name string
}

// createAtomic starts a file inside root, whatever links lie on the way to name.
// It makes the folders that are missing.
func createAtomic(root *os.Root, name string) (File, error) {
	dir := filepath.Dir(name)
	prefix := filepath.Join(dir, tempPrefix)

	draft, err := durable.Create(root, prefix, filePerm)
	if errors.Is(err, fs.ErrNotExist) {
		if err := durable.MkdirAllIn(root, dir, folderPerm); err != nil {
			return nil, err
		}
		draft, err = durable.Create(root, prefix, filePerm)
	}
	if err != nil {
		return nil, err
	}
	return &atomicFile{Draft: draft, name: name}, nil
}

func (f *atomicFile) Commit(suffix string) error {
	return f.Draft.Commit(f.name + suffix)
}

// A streamFile is standard output, a pipe or a device, where what is written cannot be taken back.
type streamFile struct{ *os.File }

func (s streamFile) Commit(string) error {
	return s.Close()
}

func (s streamFile) Discard() {
	_ = s.Close()
}
