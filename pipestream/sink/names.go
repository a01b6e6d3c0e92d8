package sink

import (
	"cmp"
	"encoding/hex"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// nameOf returns a part's document ID and path, whichever it has. It does not clean
// the name, so that one with ".." is refused and not taken for another.
func nameOf(part *pipestream.Entity) string {
	return joinName(part.DocID, pathOf(part))
}

func joinName(docID, path string) string {
	if docID != "" && path != "" {
		return docID + "/" + path
	}
	return docID + path
}

// nameOrChecksum names even a part that has neither a document ID nor a path.
func nameOrChecksum(part *pipestream.Entity) string {
	return cmp.Or(nameOf(part), checksumOf(part))
}

// pathOf returns the path of a part, or else of the nearest tree above it that has one.
func pathOf(part *pipestream.Entity) string {
	path, _ := part.Lookup(stage.KeyPath)
	return path
}

func checksumOf(part *pipestream.Entity) string {
	return hex.EncodeToString(part.Checksum[:])
}

func ownerOf(e *pipestream.Entity) string {
	if e.Owner == nil {
		return ""
	}
	return e.Owner.OwnerID
}
