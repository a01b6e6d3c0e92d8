package storage

import (
	"context"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/pipestream/internal/objectkey"
)

// draftPrefix starts the name of an object that is still being written.
const draftPrefix = ".triwire-"

// A Dir is a [Store] in a folder. Neither a key nor a link leads out of it.
// Its provider is "file".
type Dir struct {
	name string
	root *os.Root
}

// OpenDir opens a folder, which it creates if need be. References know it by
// name, so machines can have it at different paths.
func OpenDir(name, folder string) (*Dir, error) {
	if err := durable.MkdirAll(folder, 0o777); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(folder)
	if err != nil {
		return nil, err
	}
	return &Dir{name: name, root: root}, nil
}

// Location implements [Store].
func (d *Dir) Location() (provider, bucket string) { return "file", d.name }

// Put implements [Store]. The file is on the disk before it gets its name, and that
// name is before Put returns nil. If only this last sync fails, the object has been
// replaced in spite of the error.
func (d *Dir) Put(ctx context.Context, key string, src io.Reader) error {
	if err := objectkey.Check(key); err != nil {
		return err
	}
	folder := path.Dir(key)
	if err := durable.MkdirAllIn(d.root, folder, 0o777); err != nil {
		return err
	}

	draft, err := durable.Create(d.root, path.Join(folder, draftPrefix), 0o666)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := io.Copy(draft, contextReader{ctx: ctx, src: src}); err != nil {
		return err
	}
	return draft.Commit(key)
}

// Open implements [Store].
func (d *Dir) Open(_ context.Context, key string) (io.ReadCloser, error) {
	if err := objectkey.Check(key); err != nil {
		return nil, err
	}
	// Only a regular file is an object. Opening a named pipe would block.
	if info, err := d.root.Stat(key); err == nil && !info.Mode().IsRegular() {
		return nil, &fs.PathError{Op: "open", Path: key, Err: fs.ErrNotExist}
	}
	file, err := d.root.Open(key)
	if err != nil {
		return nil, err
	}
	return file, nil
}

// Delete implements [Store]. Once it returns nil, a power cut does not bring the object back.
func (d *Dir) Delete(_ context.Context, key string) error {
	if err := objectkey.Check(key); err != nil {
		return err
	}
	return durable.RemoveIn(d.root, key)
}

// Close lets go of the folder.
func (d *Dir) Close() error { return d.root.Close() }
