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
	"github.com/triwire/triwire/cmd/triwire/internal/output"
)

// stdinPath is the PATH that means standard input.
const stdinPath = "-"

// A Source is one entry of an Input.
type Source struct {
	// Name is the path relative to the folder, or the base name of a lone file.
	Name string
	// Size is the file's size when it was listed, or 0 for a stream.
	Size int64

	path    string
	kind    sourceKind
	listErr error // why the entry could not be listed, which makes it a file that fails
}

type sourceKind int

const (
	kindFile    sourceKind = iota // a regular file, or a stream that was named on the command line
	kindFolder                    // a folder, whose entries are Sources of their own
	kindSpecial                   // a link, socket or device inside a folder
)

func (s Source) open() (io.ReadCloser, error) {
	if s.listErr != nil {
		return nil, s.listErr
	}
	if s.path == stdinPath {
		return io.NopCloser(os.Stdin), nil
	}
	return os.Open(s.path)
}

// An Input is the PATH of a command: a folder, a file or a stream.
type Input struct {
	// SkipGit leaves out every entry that is named .git.
	SkipGit bool

	path      string
	isFolder  bool
	size      int64
	outFolder fs.FileInfo // the folder that LeaveOut was given, or nil
}

// NewInput returns the Input at path, which is "-" for standard input.
func NewInput(path string) (*Input, error) {
	if path == stdinPath {
		return &Input{path: path}, nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return &Input{path: path, size: info.Size()}, nil
	}

	// A walk does not follow links, not even one that it starts at.
	folder, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	return &Input{path: folder, isFolder: true}, nil
}

// IsFolder reports whether the Input is a folder, and not one file or stream.
func (in *Input) IsFolder() bool { return in.isFolder }

// LeaveOut creates the output folder, and keeps it from being read as input.
func (in *Input) LeaveOut(dir string) error {
	if err := output.MakeFolder(dir); err != nil {
		return err
	}
	outFolder, err := os.Stat(dir)
	if err != nil {
		return err
	}
	if top, err := os.Stat(in.path); err == nil && os.SameFile(top, outFolder) {
		return cli.UsageError("--out must not be the folder that is read")
	}
	in.outFolder = outFolder
	return nil
}

// Measure counts the files and their bytes. If ctx ends first, it returns the counts so far.
func (in *Input) Measure(ctx context.Context) (files, bytes int64) {
	for source := range in.sources() {
		if ctx.Err() != nil {
			break
		}
		if source.kind == kindFile {
			files++
			bytes += source.Size
		}
	}
	return files, bytes
}

// sources yields each entry as the walk finds it, so that no list of them all is ever held.
func (in *Input) sources() iter.Seq[Source] {
	return func(yield func(Source) bool) {
		if !in.isFolder {
			yield(Source{Name: filepath.Base(in.path), Size: in.size, path: in.path})
			return
		}

		// Each error goes into its Source, so the walk itself never fails.
		_ = filepath.WalkDir(in.path, func(path string, entry fs.DirEntry, walkErr error) error {
			source, leftOut := in.describe(path, entry, walkErr)
			if leftOut {
				if entry.IsDir() {
					return fs.SkipDir
				}
				return nil
			}
			if !yield(source) {
				return fs.SkipAll
			}
			return nil
		})
	}
}

// describe returns the Source for one step of the walk, or says that the entry is left out.
func (in *Input) describe(path string, entry fs.DirEntry, walkErr error) (source Source, leftOut bool) {
	name, relErr := filepath.Rel(in.path, path)
	source = Source{Name: name, path: path}
	if err := errors.Join(walkErr, relErr); err != nil {
		source.listErr = err
		return source, false
	}
	info, err := entry.Info()
	if err != nil {
		source.listErr = err
		return source, false
	}

	// A folder named .git is still read if it is the Input itself.
	isTop := name == "."
	isSkippedGit := in.SkipGit && entry.Name() == ".git" && !isTop
	if isSkippedGit || os.SameFile(info, in.outFolder) {
		return source, true
	}

	switch {
	case info.IsDir():
		source.kind = kindFolder
	case info.Mode().IsRegular():
		source.Size = info.Size()
	default:
		source.kind = kindSpecial
	}
	return source, false
}
