package sink

import (
	"context"
	"fmt"
	"net/url"
	"path"

	"github.com/triwire/triwire/internal/option"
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
	o := option.Copy(opts)
	isKeyedByName := o.Key == nil
	if isKeyedByName {
		o.Key = defaultKey
	}
	vault := &storage.Vault{Stores: []storage.Store{store}}

	return func(ctx context.Context, w *pipestream.ResultWriter, g *stage.Group) error {
		if err := checkKeys(g, o.Key); err != nil {
			return err
		}
		if isKeyedByName {
			if err := checkWholeFiles(g); err != nil {
				return err
			}
		}
		for part := range g.Parts {
			blob, err := vault.Put(ctx, o.Key(part), part.Body)
			if err != nil {
				return err
			}
			blob.MimeType = new(part.ContentType)
			// Bags that are joined end to end read as one.
			if err := data.Write(w, data.Bag(blob)); err != nil {
				return err
			}
		}
		return nil
	}
}

// checkKeys fails if a part's key is not valid, or if one part would overwrite another.
func checkKeys(g *stage.Group, keyOf func(*pipestream.Entity) string) error {
	seen := map[string]bool{}
	for part := range g.Parts {
		key := keyOf(part)
		if err := objectkey.Check(key); err != nil {
			return err
		}
		// Two parts may share an object that is named by its content, since they are the same.
		if seen[key] && path.Base(key) != checksumOf(part) {
			return &pipestream.Error{
				Code:   pipestream.CodeEntityInvalid,
				Reason: fmt.Sprintf("two parts would be stored as %q", key),
			}
		}
		seen[key] = true
	}
	return nil
}

// checkWholeFiles fails if a part would be stored under the name of something that it is only a piece
// of. Its fellows need not be in g: they may have failed, or have gone to other processors.
func checkWholeFiles(g *stage.Group) error {
	for part := range g.Parts {
		name := nameOf(part)
		if name != "" && (part.Place.Piece || part.Place.SameName) {
			return refusef("part %v is one of several named %q, and would be stored as all of that: "+
				"put stage.Rehydrate in front, on a processor that gets them all, or set StorageOptions.Key", part.Place, name)
		}
	}
	return nil
}

// refusef returns the error for a document that no retry would let a sink commit.
func refusef(format string, args ...any) error {
	return pipestream.Permanent(&pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf(format, args...)})
}

// defaultKey is the default of [StorageOptions.Key].
func defaultKey(part *pipestream.Entity) string {
	key := nameOrChecksum(part)
	if owner := ownerOf(part); owner != "" {
		key = url.PathEscape(owner) + "/" + key
	}
	if _, partial := part.Metadata[stage.KeyMissing]; partial {
		key += ".partial"
	}
	return key
}
