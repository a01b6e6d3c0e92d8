package sink

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"net/url"
	"path"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	"github.com/triwire/triwire/pipestream/internal/objectkey"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
)

// StorageOptions configure [Storage]. Nil and the zero value give the defaults.
type StorageOptions struct {
	// Key names a part's object. The default is its document's ID and its path, whichever it has, or
	// else its SHA-256. That is in a folder named for its owner, if it has one, escaped as in a URL's
	// path. A file that lacks parts gets ".partial" after its name.
	Key func(part *pipestream.Entity) string
}

// Storage returns a sink that stores each part as an object. Its result is a
// [data.BlobBag] with their references.
//
// Every key is checked before any object is written. Two parts cannot have the
// same one, so put [stage.Rehydrate] in front if files are sent in pieces.
func Storage(store storage.Store, opts *StorageOptions) stage.Reducer {
	keyOf, vault := defaultKey, &storage.Vault{Stores: []storage.Store{store}}
	if opts != nil && opts.Key != nil {
		keyOf = opts.Key
	}
	return func(ctx context.Context, w *pipestream.ResultWriter, g *stage.Group) error {
		seen := map[string]bool{}
		for part := range g.Parts {
			key := keyOf(part)
			if err := objectkey.Check(key); err != nil {
				return err
			}
			// Only an object that is named by its content is the same twice.
			if seen[key] && path.Base(key) != hex.EncodeToString(part.Checksum[:]) {
				return &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf("two parts would be stored as %q", key)}
			}
			seen[key] = true
		}
		for part := range g.Parts {
			blob, err := vault.Put(ctx, keyOf(part), part.Body)
			if err != nil {
				return err
			}
			blob.MimeType = new(part.ContentType)
			if err := data.Write(w, data.Bag(blob)); err != nil {
				return err
			}
		}
		return nil
	}
}

func defaultKey(part *pipestream.Entity) string {
	key := cmp.Or(nameOf(part), hex.EncodeToString(part.Checksum[:]))
	if owner := ownerOf(part); owner != "" {
		key = url.PathEscape(owner) + "/" + key
	}
	if _, partial := part.Metadata[stage.KeyMissing]; partial {
		return key + ".partial"
	}
	return key
}

// nameOf does not clean the name, so that one with ".." is refused and not taken for another.
func nameOf(part *pipestream.Entity) string {
	path, _ := part.Lookup(stage.KeyPath)
	if part.DocID != "" && path != "" {
		return part.DocID + "/" + path
	}
	return part.DocID + path
}
