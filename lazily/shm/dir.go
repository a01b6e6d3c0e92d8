package shm

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/triwire/triwire/internal/filelock"
	"github.com/triwire/triwire/lazily"
)

const suffix = ".arena"

// A Dir is a folder in which processes of one user hand over arenas. It is a
// [lazily.SharedMemory], and its zero value gives the defaults.
//
// A Replica creates a file named after its peer ID, and the Server opens and at once
// unlinks it, so that it ends with the two. One that a crash left in between is
// removed by the next Create. Off Unix both fail, and values go inline.
type Dir struct {
	// Path is created if need be, and refused unless it is this user's alone.
	// The default is lazily-UID in /dev/shm, or else in the temporary folder.
	Path string
	// Capacity is the size of an arena, and the largest that a Server takes. Memory is
	// used only as it fills. The default is 64 MiB.
	Capacity int64
}

func (d Dir) capacity() int64 { return cmp.Or(max(d.Capacity, 0), 64<<20) }

func (d Dir) open() (*os.Root, error) {
	if os.Geteuid() < 0 {
		return nil, fmt.Errorf("shm: %w on this system", errors.ErrUnsupported)
	}
	if d.Path == "" {
		parent := "/dev/shm"
		if _, err := os.Stat(parent); err != nil {
			parent = os.TempDir()
		}
		d.Path = filepath.Join(parent, fmt.Sprint("lazily-", os.Geteuid()))
	}
	if err := os.MkdirAll(d.Path, 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(d.Path)
	if err != nil {
		return nil, err
	}
	// Another user may have put a folder there first, or a link to one of ours.
	opened, err := root.Stat(".")
	named, linkErr := os.Lstat(d.Path)
	if err != nil || linkErr != nil || !os.SameFile(opened, named) || !private(opened) {
		return nil, cmp.Or(root.Close(), fmt.Errorf("shm: %s has to be a folder that only this user can enter", d.Path))
	}
	return root, nil
}

// Create implements [lazily.SharedMemory].
func (d Dir) Create(id lazily.PeerID) (lazily.Arena, error) {
	root, err := d.open()
	if err != nil {
		return nil, err
	}
	sweep(root)
	name := fmt.Sprint(id, suffix)
	file, err := root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, cmp.Or(err, root.Close())
	}
	filelock.Try(file) // if a sweep was quicker, the Server finds nothing, and sends inline
	memory := &ownFile{File: file}
	memory.close = sync.OnceValue(func() error {
		removeIfSame(root, name, file)
		return cmp.Or(file.Close(), root.Close())
	})
	arena, err := NewArena(memory, d.capacity())
	if err == nil {
		err = file.Truncate(d.capacity())
	}
	if err != nil {
		return nil, cmp.Or(err, memory.Close())
	}
	return arena, nil
}

// An ownFile takes its name with it, if no Server has.
type ownFile struct {
	*os.File
	close func() error
}

func (f *ownFile) Close() error { return f.close() }

func removeIfSame(root *os.Root, name string, file *os.File) (removed bool) {
	opened, err := file.Stat()
	named, nameErr := root.Lstat(name)
	return err == nil && nameErr == nil && os.SameFile(opened, named) && root.Remove(name) == nil
}

// sweep removes the arenas whose creators are gone, as their locks show.
func sweep(root *os.Root) {
	entries, _ := fs.ReadDir(root.FS(), ".") // the next one will try again
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), suffix) || !entry.Type().IsRegular() {
			continue
		}
		if file, err := root.Open(entry.Name()); err == nil {
			if filelock.Try(file) {
				removeIfSame(root, entry.Name(), file)
			}
			_ = file.Close()
		}
	}
}

// Open implements [lazily.SharedMemory]. Only one call gets each arena.
func (d Dir) Open(id lazily.PeerID) (lazily.Arena, error) {
	root, err := d.open()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	name := fmt.Sprint(id, suffix)
	file, err := root.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() || !removeIfSame(root, name, file) {
		return nil, cmp.Or(err, file.Close(), fmt.Errorf("shm: %s is no arena, or has been taken", name))
	}
	arena, err := NewArena(file, min(info.Size(), d.capacity()))
	if err != nil {
		return nil, cmp.Or(err, file.Close())
	}
	return arena, nil
}
