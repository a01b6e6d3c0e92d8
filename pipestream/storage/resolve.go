package storage

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	"github.com/triwire/triwire/pipestream/stage"
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
)

// Resolve gives next the content of an entity that is a [data.BlobBag] of one
// blob, as a stream. Any other entity goes to next as it is. A nil next returns the
// content as the result. The content's Size and Checksum are those that the blob
// declares, or -1 and zeros if it has no size or no SHA-256.
func Resolve(v *Vault, next pipestream.Handler) pipestream.Handler {
	if next == nil {
		next = pipestream.HandlerFunc(returnContent)
	}
	// With its own copy of the bag, the stage can go on after next has yielded.
	resolve := stage.Transform(pipestream.HandlerFunc(copyBag), openBlob(v, next))
	return pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if !data.Holds(e.Header, new(data.BlobBag)) {
			return next.ServeEntity(ctx, w, e)
		}
		return resolve.ServeEntity(ctx, w, e)
	})
}

// copyBag makes the entity's bag the result, if that is one of a single blob.
func copyBag(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	w.Header.ContentType = e.ContentType
	w.Header.Layer = e.Layer
	copied := *e
	copied.Body = io.TeeReader(e.Body, w)
	_, err := readSingleBlob(&copied)
	return err
}

// openBlob returns a Handler that gives next the content of an entity's one blob.
func openBlob(v *Vault, next pipestream.Handler) pipestream.Handler {
	return pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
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
		resolved.Checksum = sha256Of(blob)
		if err := next.ServeEntity(ctx, w, &resolved); err != nil {
			return err
		}

		// The result counts only if the content is verified, which happens at its end.
		_, err = io.Copy(io.Discard, content)
		return err
	})
}

// sha256Of returns the SHA-256 that a blob declares, or zeros if it has none.
func sha256Of(blob *data.Blob) [sha256.Size]byte {
	sum, err := hex.DecodeString(blob.GetChecksum())
	isSHA256 := blob.GetChecksumType() == datav1.ChecksumType_CHECKSUM_TYPE_SHA256
	if err != nil || !isSHA256 || len(sum) != sha256.Size {
		return [sha256.Size]byte{}
	}
	return [sha256.Size]byte(sum)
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
