package storage

import (
	"context"
	"crypto/sha256"
	"io"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
)

// Resolve gives next the content of an entity that is a [data.BlobBag] of one
// blob, as a stream. Any other entity goes to next as it is. A nil next returns the
// content as the result.
func Resolve(v *Vault, next pipestream.Handler) pipestream.Handler {
	if next == nil {
		next = pipestream.HandlerFunc(returnContent)
	}
	return pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if !data.Holds(e.Header, new(data.BlobBag)) {
			return next.ServeEntity(ctx, w, e)
		}
		blob, err := readSingleBlob(e)
		if err != nil {
			return err
		}
		content, err := v.Open(ctx, blob)
		if err != nil {
			return err
		}
		defer content.Close()

		resolved := *e
		resolved.ContentType = blob.GetMimeType()
		resolved.Body = content
		resolved.Size = sizeOf(blob)
		resolved.Checksum = [sha256.Size]byte{} // the entity's checksum is that of the bag
		if err := next.ServeEntity(ctx, w, &resolved); err != nil {
			return err
		}

		// The result counts only if the content is verified, which happens at its end.
		_, err = io.Copy(io.Discard, content)
		return err
	})
}

// readSingleBlob reads the entity's bag, which has to hold exactly one blob.
func readSingleBlob(e *pipestream.Entity) (*data.Blob, error) {
	var bag data.BlobBag
	if err := data.Read(e.Header, e.Body, &bag, 0); err != nil {
		return nil, err
	}
	blobs := data.Blobs(&bag)
	if len(blobs) != 1 {
		return nil, invalid("the bag has %d blobs: send each as a part of its own", len(blobs))
	}
	return blobs[0], nil
}

func returnContent(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	w.Header.ContentType = e.ContentType
	_, err := io.Copy(w, e.Body)
	return err
}
