package stage

import (
	"errors"
	"io"
	"io/fs"
	"iter"
	"mime"
	"os"
	"path"
	"slices"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// FolderOptions configure [FolderWith]. Nil and the zero value give the defaults.
type FolderOptions struct {
	// OnSkip, if set, is told of each link or device, which is left out.
	OnSkip func(path string)
}

// Folder yields each regular file of fsys, in lexical order and with its name as
// [KeyPath]. Give the parts to [Send]. Links and devices are left out, and
// [FolderWith] tells of them. Names that are not UTF-8 are escaped as by [Archive].
//
// A file or a subfolder that cannot be opened is a part whose Body fails, and the
// others follow. After the last part, the first such error is yielded again.
func Folder(fsys fs.FS) iter.Seq2[*pipestream.Entity, error] {
	return FolderWith(fsys, nil)
}

// FolderWith is [Folder] with options.
func FolderWith(fsys fs.FS, opts *FolderOptions) iter.Seq2[*pipestream.Entity, error] {
	o := option.Copy(opts)
	return func(yield func(*entity, error) bool) {
		w := &walker{opts: o, yield: yield}
		w.run(fsys)
	}
}

// A walker yields the files of one folder, and of all folders in it.
type walker struct {
	opts    FolderOptions
	yield   func(*entity, error) bool
	failure error // of the first file that could not be opened
}

// A location is a file or a folder.
type location struct {
	fsys fs.FS
	path string // in fsys
	name string // as its part has it
}

// run yields the files of fsys, and then its error if it has one.
func (w *walker) run(fsys fs.FS) {
	entries, err := fs.ReadDir(fsys, ".")
	if err != nil {
		w.yield(nil, err)
		return
	}

	err = w.walk(location{fsys: fsys, path: "."}, entries)
	if err == nil && w.failure != nil {
		repeatFailure(w.yield, w.failure)
	}
}

// walk yields the files under the entries of dir. Its only error is errStopped.
func (w *walker) walk(dir location, entries []fs.DirEntry) error {
	// A name that needs no escape keeps its spelling, whichever comes first.
	var names nameSet
	var raw fs.FS
	if slices.ContainsFunc(entries, needsEscape) {
		for _, entry := range entries {
			if !needsEscape(entry) {
				names.claim(entry.Name(), entry.Name())
			}
		}
		if root := rootOf(dir); root != nil {
			defer root.Close()
			raw = rawFS{root}
		}
	}

	for _, entry := range entries {
		base := entry.Name()
		at := location{fsys: dir.fsys, path: path.Join(dir.path, base), name: path.Join(dir.name, base)}
		if needsEscape(entry) {
			at.name = path.Join(dir.name, names.claim(escapeName(base), base))
			if raw != nil && refusesName(at) {
				at.fsys = raw
				at.path = base
			}
		}
		if err := w.visit(at, entry.Type()); err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) visit(at location, mode fs.FileMode) error {
	switch {
	case mode.IsDir():
		return w.visitFolder(at)
	case mode.IsRegular():
		return w.visitFile(at)
	case w.opts.OnSkip != nil:
		w.opts.OnSkip(at.name)
	}
	return nil
}

func (w *walker) visitFolder(at location) error {
	// A listing that fails still returns the entries that came before the error.
	entries, readErr := fs.ReadDir(at.fsys, at.path)
	if err := w.walk(at, entries); err != nil {
		return err
	}
	if readErr != nil {
		return w.failAlone(at, readErr)
	}
	return nil
}

func (w *walker) visitFile(at location) error {
	file, err := at.fsys.Open(at.path)
	if err != nil {
		return w.failAlone(at, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return w.failAlone(at, err)
	}

	if !w.yield(fileEntity(at.name, file, info.Size()), nil) {
		return errStopped
	}
	return nil
}

// failAlone yields a part that fails with err.
func (w *walker) failAlone(at location, err error) error {
	if w.failure == nil {
		w.failure = err
	}
	if !w.yield(unreadableFile(at.name, unreadableError{err}), nil) {
		return errStopped
	}
	return nil
}

func needsEscape(entry fs.DirEntry) bool {
	return !utf8.ValidString(entry.Name())
}

// refusesName reports whether a file system objects to the spelling of a name that it
// has listed. Those of package os do so for one that is not UTF-8, as io/fs demands.
func refusesName(at location) bool {
	_, err := fs.Lstat(at.fsys, at.path)
	return errors.Is(err, fs.ErrInvalid)
}

// rootOf opens the folder of the operating system that dir is. It returns nil if there is none.
func rootOf(dir location) *os.Root {
	opened, err := dir.fsys.Open(dir.path)
	if err != nil {
		return nil
	}
	defer opened.Close()
	file, ok := opened.(*os.File)
	if !ok {
		return nil
	}
	root, err := os.OpenRoot(file.Name())
	if err != nil {
		return nil
	}

	// The path may lead elsewhere by now. A Stat that fails gives nil, which is the same as no file.
	want, _ := file.Stat()
	got, _ := root.Stat(".")
	if !os.SameFile(want, got) {
		_ = root.Close()
		return nil
	}
	return root
}

// A rawFS opens the files under a root by names in any encoding.
type rawFS struct{ root *os.Root }

func (f rawFS) Open(name string) (fs.File, error) {
	file, err := f.root.Open(name)
	if err != nil {
		return nil, err
	}
	return file, nil
}

func (f rawFS) Stat(name string) (fs.FileInfo, error) {
	return f.root.Lstat(name)
}

// whyIrregular says what a file is that has no content of its own, or returns "" for a regular one.
func whyIrregular(mode fs.FileMode) string {
	switch {
	case mode.IsRegular():
		return ""
	case mode&fs.ModeSymlink != 0:
		return "it is a symbolic link"
	case mode&fs.ModeDevice != 0:
		return "it is a device"
	case mode&fs.ModeNamedPipe != 0:
		return "it is a named pipe"
	}
	return "it is no regular file"
}

// fileEntity returns the part for one file of a folder or an archive.
func fileEntity(name string, body io.Reader, size int64) *entity {
	h := pipestream.Header{
		ContentType: mime.TypeByExtension(path.Ext(name)),
		Metadata:    map[string]string{KeyPath: name},
	}
	return &entity{Header: h, Body: body, Size: size}
}
