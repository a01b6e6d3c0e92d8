package storage

import (
	"context"
	"io"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
)

// Resolve gives next the content of an entity that is a [data.BlobBag] of one
// blob, as a stream. Any other entity goes to next as it is. A nil next returns the
// content as the result.
func Resolve(v *Vault, next pipestream.Handler) pipestream.Handler {
	if next == nil {
		next = pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
			w.Header.ContentType = e.ContentType
			_, err := io.Copy(w, e.Body)
			return err
		})
	}
	return pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		var bag data.BlobBag
		if !data.Holds(e.Header, &bag) {
			return next.ServeEntity(ctx, w, e)
		}
		if err := data.Read(e.Header, e.Body, &bag, 0); err != nil {
			return err
		}
		blobs := data.Blobs(&bag)
		if len(blobs) != 1 {
			return invalid("the bag has %d blobs: send each as a part of its own", len(blobs))
		}
		content, err := v.Open(ctx, blobs[0])
		if err != nil {
			return err
		}
		defer content.Close()
		resolved := *e
		resolved.ContentType, resolved.Body, resolved.Size, resolved.Checksum = blobs[0].GetMimeType(), content, sizeOf(blobs[0]), [32]byte{}
		if err := next.ServeEntity(ctx, w, &resolved); err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, content) // it counts only if it is verified
		return err
	})
}
