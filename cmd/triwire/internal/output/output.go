package output

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// A File is written, and then either committed or discarded.
type File interface {
	io.Writer
	// Commit gives a file its name, with suffix after it.
	Commit(suffix string) error
	Discard()
}

// An atomicFile appears under its name whole, or not at all.
type atomicFile struct {
	*os.File
	root       *os.Root
	temp, name string
}

// createAtomic writes inside root, whatever links lie on the way to name.
func createAtomic(root *os.Root, name string) (File, error) {
	dir := filepath.Dir(name)
	temp := filepath.Join(dir, ".triwire-"+rand.Text())
	open := func() (*os.File, error) { return root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666) }
	f, err := open()
	if errors.Is(err, fs.ErrNotExist) {
		if err = root.MkdirAll(dir, 0o777); err == nil {
			f, err = open()
		}
	}
	if err != nil {
		return nil, err
	}
	return &atomicFile{f, root, temp, name}, nil
}

func (f *atomicFile) Commit(suffix string) error {
	if err := f.Close(); err != nil {
		return err
	}
	return f.root.Rename(f.temp, f.name+suffix)
}

// Discard follows an error, and has no better one to report.
func (f *atomicFile) Discard() {
	_ = f.Close()
	_ = f.root.Remove(f.temp)
}

// A stream is standard output, a pipe or a device: what is written cannot be taken back.
type stream struct{ *os.File }

func (s stream) Commit(string) error { return s.Close() }
func (s stream) Discard()            { _ = s.Close() }

// A Destination is where the results of an input go.
type Destination struct {
	root   *os.Root
	suffix string
	// Instead of each source's own name, a lone result may have one, or a stream.
	name   string
	stream *os.File
}

func ToFolder(dir, suffix string) (*Destination, error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	return &Destination{root: root, suffix: suffix}, err
}

func ToFile(path string) (*Destination, error) {
	if path == "-" {
		return &Destination{stream: os.Stdout}, nil
	}
	switch info, err := os.Stat(path); {
	case err != nil && os.IsPathSeparator(path[len(path)-1]), err == nil && info.IsDir():
		return nil, fmt.Errorf("%s is a folder, and for one file --out names the result file", path)
	case err != nil: // it is to be created
	case cli.IsStdout(info): // as /dev/stdout is, even when it leads to a file that is being appended to
		return &Destination{stream: os.Stdout}, nil
	case !info.Mode().IsRegular(): // such as /dev/null, which a rename would replace
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		return &Destination{stream: f}, err
	default:
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
	}
	d, err := ToFolder(filepath.Dir(path), "")
	if err == nil {
		d.name = filepath.Base(path)
	}
	return d, err
}

func (d *Destination) Create(name string) (File, error) {
	switch {
	case d.stream != nil:
		return stream{d.stream}, nil
	case d.name != "":
		return createAtomic(d.root, d.name)
	}
	return createAtomic(d.root, name+d.suffix)
}

func (d *Destination) MakeFolder(name string) error { return d.root.MkdirAll(name, 0o777) }

func (d *Destination) Close() {
	if d.root != nil {
		_ = d.root.Close() // it holds no data
	}
}
