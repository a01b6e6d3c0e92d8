package transfer

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// A Source is one entry of what is to be sent.
type Source struct {
	Name string // relative to the folder, or the base name of a lone file
	path string // "-" is standard input
	Size int64  // when it was listed; 0 for a stream
	kind sourceKind
	err  error // why it could not be listed
}

type sourceKind int

const (
	regular sourceKind = iota // or a stream that was named on the command line
	folder
	special // a link, socket or device inside a folder
)

func (s Source) open() (io.ReadCloser, error) {
	switch {
	case s.err != nil:
		return nil, s.err
	case s.path == "-":
		return io.NopCloser(os.Stdin), nil
	}
	return os.Open(s.path)
}

// An Input is the PATH of a command: a folder, a file or a stream.
type Input struct {
	path     string
	IsFolder bool
	size     int64
	SkipGit  bool
	output   fs.FileInfo // a folder that is left out, or nil
}

func NewInput(path string) (*Input, error) {
	if path == "-" {
		return &Input{path: path}, nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	in := &Input{path: path, IsFolder: info.IsDir(), size: info.Size()}
	if in.IsFolder { // a walk does not follow links, not even at its start
		in.path, err = filepath.EvalSymlinks(path)
	}
	return in, err
}

// LeaveOut creates the output folder, and keeps it from being read as input.
func (in *Input) LeaveOut(dir string) (err error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	if in.output, err = os.Stat(dir); err != nil {
		return err
	}
	if top, err := os.Stat(in.path); err == nil && os.SameFile(top, in.output) {
		return cli.UsageError("--out must not be the folder that is read")
	}
	return nil
}

// sources lists the input as it goes, so that no list of it is ever held.
func (in *Input) sources() iter.Seq[Source] {
	return func(yield func(Source) bool) {
		if !in.IsFolder {
			yield(Source{Name: filepath.Base(in.path), path: in.path, Size: in.size})
			return
		}
		// An error belongs to its source, so the walk itself has none.
		_ = filepath.WalkDir(in.path, func(path string, entry fs.DirEntry, err error) error {
			s, skip := in.describe(path, entry, err)
			switch {
			case skip && entry.IsDir():
				return fs.SkipDir
			case !skip && !yield(s):
				return fs.SkipAll
			}
			return nil
		})
	}
}

func (in *Input) describe(path string, entry fs.DirEntry, err error) (s Source, skip bool) {
	name, relErr := filepath.Rel(in.path, path)
	s = Source{Name: name, path: path, err: errors.Join(err, relErr)}
	if s.err != nil {
		return s, false
	}
	info, err := entry.Info()
	switch {
	case err != nil:
		s.err = err
	case in.SkipGit && entry.Name() == ".git" && name != ".", os.SameFile(info, in.output):
		return s, true
	case info.IsDir():
		s.kind = folder
	case info.Mode().IsRegular():
		s.Size = info.Size()
	default:
		s.kind = special
	}
	return s, false
}

// Measure counts the regular files and their bytes, unless ctx ends first.
func (in *Input) Measure(ctx context.Context) (files, bytes int64) {
	for s := range in.sources() {
		if ctx.Err() != nil {
			break
		}
		if s.kind == regular {
			files, bytes = files+1, bytes+s.Size
		}
	}
	return files, bytes
}
