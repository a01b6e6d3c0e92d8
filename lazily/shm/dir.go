package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/internal/filelock"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
)

const (
	arenaSuffix     = ".arena"
	defaultCapacity = 64 << 20
)

// A Dir is a folder in which processes of one user hand over arenas. It is a
// [lazily.SharedMemory], and its zero value gives the defaults.
//
// A Replica creates a file named after its peer ID, and the Server opens and at once
// unlinks it, so that the memory is freed when both have closed it. A file that a crash
// left in between is removed by the next Create. Off Unix, Create and Open fail, and
// values go inline.
type Dir struct {
	// Path is created if need be, and refused unless it is this user's alone.
	// The default is lazily-UID in /dev/shm, or else in the temporary folder.
	Path string
	// Capacity is the size of an arena, and the largest that a Server takes. Memory is
	// used only as it fills. The default is 64 MiB.
	Capacity int64
}

// Create implements [lazily.SharedMemory].
func (d Dir) Create(id lazily.PeerID) (lazily.Arena, error) {
	root, err := d.openRoot()
	if err != nil {
		return nil, err
	}
	removeAbandoned(root)

	name := arenaName(id)
	file, err := root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		_ = root.Close()
		return nil, err
	}
	// The lock shows that the creator is alive. If another process was quicker, and took
	// the file for abandoned, the Server finds nothing and sends values inline.
	filelock.Try(file)
	memory := &createdFile{File: file, root: root, name: name}

	arena, err := NewArena(memory, d.capacity())
	if err != nil {
		_ = memory.Close()
		return nil, err
	}
	if err := file.Truncate(d.capacity()); err != nil {
		_ = memory.Close()
		return nil, err
	}
	return arena, nil
}

// A createdFile is the locked file of an arena that this process created.
type createdFile struct {
	*os.File
	root *os.Root
	name string
}

// Close removes the file's name, unless a Server has, releases the file, and closes its folder.
func (f *createdFile) Close() error {
	removeIfSame(f.root, f.name, f.File)
	fileErr := filelock.Release(f.File)
	rootErr := f.root.Close()
	return errors.Join(fileErr, rootErr)
}

// Open implements [lazily.SharedMemory]. Only one call gets each arena.
func (d Dir) Open(id lazily.PeerID) (lazily.Arena, error) {
	root, err := d.openRoot()
	if err != nil {
		return nil, err
	}
	defer root.Close()

	name := arenaName(id)
	file, err := root.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	arena, err := d.claim(root, name, file)
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return arena, nil
}

// claim removes the name of an open file, which only one caller can do, and returns the arena in it.
func (d Dir) claim(root *os.Root, name string, file *os.File) (*Arena, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	claimed := false
	if info.Mode().IsRegular() {
		claimed = removeIfSame(root, name, file)
	}
	if !claimed {
		return nil, fmt.Errorf("shm: %s is no arena, or has been taken", name)
	}
	return NewArena(file, min(info.Size(), d.capacity()))
}

func arenaName(id lazily.PeerID) string { return fmt.Sprint(id, arenaSuffix) }

func (d Dir) capacity() int64 {
	capacity := d.Capacity
	option.Default(&capacity, defaultCapacity)
	return capacity
}

func (d Dir) path() string {
	if d.Path != "" {
		return d.Path
	}
	parent := "/dev/shm"
	if _, err := os.Stat(parent); err != nil {
		parent = os.TempDir()
	}
	return filepath.Join(parent, fmt.Sprint("lazily-", os.Geteuid()))
}

// openRoot opens the folder, and makes it if need be. Nothing here is synced to a disk,
// since an arena is of no use once its processes have ended.
func (d Dir) openRoot() (*os.Root, error) {
	if hasUserIDs := os.Geteuid() >= 0; !hasUserIDs {
		return nil, fmt.Errorf("shm: %w on this system", errors.ErrUnsupported)
	}
	path := d.path()
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	if !isOwnFolder(root, path) {
		_ = root.Close()
		return nil, fmt.Errorf("shm: %s has to be a folder that only this user can enter", path)
	}
	return root, nil
}

// isOwnFolder reports whether root is private, and is at path itself. Another user may
// have put a folder there first, or a link to one of ours.
func isOwnFolder(root *os.Root, path string) bool {
	opened, err := root.Stat(".")
	if err != nil {
		return false
	}
	named, err := os.Lstat(path)
	if err != nil {
		return false
	}
	return os.SameFile(opened, named) && isPrivate(opened)
}

// removeAbandoned removes the arenas whose creators are gone, as their locks show.
// What it cannot remove is left for the next call.
func removeAbandoned(root *os.Root) {
	entries, _ := fs.ReadDir(root.FS(), ".")
	for _, entry := range entries {
		name := entry.Name()
		if !strings.HasSuffix(name, arenaSuffix) || !entry.Type().IsRegular() {
			continue
		}
		file, err := root.Open(name)
		if err != nil {
			continue
		}
		if abandoned := filelock.Try(file); abandoned {
			removeIfSame(root, name, file)
		}
		_ = filelock.Release(file)
	}
}

// removeIfSame removes name if it is still the name of file, and reports whether it did.
func removeIfSame(root *os.Root, name string, file *os.File) (removed bool) {
	opened, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := root.Lstat(name)
	if err != nil || !os.SameFile(opened, named) {
		return false
	}
	return root.Remove(name) == nil
}
