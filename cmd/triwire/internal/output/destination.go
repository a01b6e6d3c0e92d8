// Package output writes results to files that appear whole or not at all, outlast
// a power cut, and stay inside the folder they were meant for.
package output

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/durable"
)

// New files and folders get whatever permissions the umask allows.
const (
	filePerm   = 0o666
	folderPerm = 0o777
)

// A Destination is where the results of an input go: a folder, one file, or a stream.
type Destination struct {
	stream *os.File // if set, the only result goes here, and the other fields are unused

	root     *os.Root
	suffix   string // follows the name of each result
	onlyName string // if set, the only result has this name, whatever its source is called
}

// ToFolder returns a Destination that puts each result in dir, under the name of
// its source and then suffix. It creates dir if need be.
func ToFolder(dir, suffix string) (*Destination, error) {
	if err := MakeFolder(dir); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	return &Destination{root: root, suffix: suffix}, nil
}

// ToFile returns a Destination for one result. The path, which must not be empty,
// names a file, a pipe or a device, or is "-" for standard output.
func ToFile(path string) (*Destination, error) {
	if path == "-" {
		return &Destination{stream: os.Stdout}, nil
	}

	info, err := os.Stat(path)
	if err != nil {
		// The file is to be created, which reports any fault in the path.
		if os.IsPathSeparator(path[len(path)-1]) {
			return nil, folderError(path)
		}
		return toRegularFile(path)
	}

	switch {
	case info.IsDir():
		return nil, folderError(path)

	case cli.IsStdout(info):
		// /dev/stdout may lead to a file that is being appended to, which must not be replaced.
		return &Destination{stream: os.Stdout}, nil

	case !info.Mode().IsRegular():
		// A rename would replace a pipe, or a device such as /dev/null.
		stream, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		return &Destination{stream: stream}, nil
	}

	// The result replaces the file that a link leads to, and not the link.
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	return toRegularFile(target)
}

func folderError(path string) error {
	return fmt.Errorf("%s is a folder, and for one file --out names the result file", path)
}

func toRegularFile(path string) (*Destination, error) {
	d, err := ToFolder(filepath.Dir(path), "")
	if err != nil {
		return nil, err
	}
	d.onlyName = filepath.Base(path)
	return d, nil
}

// Create starts the result of the source with the given relative path.
func (d *Destination) Create(name string) (File, error) {
	if d.stream != nil {
		return streamFile{d.stream}, nil
	}
	if d.onlyName != "" {
		return createAtomic(d.root, d.onlyName)
	}
	return createAtomic(d.root, name+d.suffix)
}

// MakeFolder makes a folder, and its parents, in a Destination from ToFolder.
func (d *Destination) MakeFolder(name string) error {
	return durable.MkdirAllIn(d.root, name, folderPerm)
}

// Close releases the folder. It cannot lose data, since each File is committed by itself.
func (d *Destination) Close() {
	if d.root != nil {
		_ = d.root.Close()
	}
}
