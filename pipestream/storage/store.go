package storage

import (
	"context"
	"io"
)

// A Store holds objects under keys, which are paths with slashes as for
// [fs.ValidPath]. It refuses any other key, and is safe for concurrent use.
type Store interface {
	// Location is how references name the store.
	Location() (provider, bucket string)
	// Put makes all of src the object, in place of any other. After an error nothing has changed.
	Put(ctx context.Context, key string, src io.Reader) error
	// Open fails with [fs.ErrNotExist] if there is no such object.
	Open(ctx context.Context, key string) (io.ReadCloser, error)
	// Delete does nothing if there is no such object.
	Delete(ctx context.Context, key string) error
}
