package stage

import (
	"cmp"
	"context"
	"io"

	"github.com/triwire/triwire/pipestream"
)

// Transform is the draft's TRANSFORM. It gives next the result of f as its
// payload, once the input is verified. Metadata of the input that f does not
// set is kept.
func Transform(f, next pipestream.Handler) pipestream.Handler {
	next = orEcho(next)
	return nodeHandler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		return transform(ctx, w, e, n, next, func(out *writer) error {
			if err := f.ServeEntity(ctx, out, e); err != nil {
				return err
			}
			return drain(e.Body)
		})
	})
}

// transform gives next what produce writes, in the place of e.
func transform(ctx context.Context, w *writer, e *entity, n *node, next pipestream.Handler, produce producer) error {
	var header pipestream.Header
	content, checksum, err := spoolAndHash(n.Pool, func(dst io.Writer) error {
		var err error
		header, err = produceTo(dst, produce)
		return err
	})
	if err != nil {
		return err
	}
	defer content.Close()

	output := *e
	output.Header = mergeHeaders(e.Header, header)
	output.Body = content.Reader()
	output.Size = content.Len()
	output.Checksum = checksum
	return next.ServeEntity(ctx, w, &output)
}

// mergeHeaders returns the header of a stage's output. The result alone says what the
// content is. The input's document ID, owner and metadata stay, unless the result sets them.
func mergeHeaders(input, result pipestream.Header) pipestream.Header {
	h := withMetadata(input, result.Metadata)
	h.ContentType = result.ContentType
	h.Layer = result.Layer
	h.DocID = cmp.Or(result.DocID, input.DocID)
	h.Owner = cmp.Or(result.Owner, input.Owner)
	return h
}

// Passthrough is the draft's PASSTHROUGH. It lets edit change a copy of the
// header, whose Metadata is not nil, and streams the payload on untouched.
func Passthrough(edit func(ctx context.Context, h *pipestream.Header) error, next pipestream.Handler) pipestream.Handler {
	next = orEcho(next)
	return pipestream.HandlerFunc(func(ctx context.Context, w *writer, e *entity) error {
		edited := *e
		edited.Header = withMetadata(e.Header, nil)
		if err := edit(ctx, &edited.Header); err != nil {
			return err
		}
		return next.ServeEntity(ctx, w, &edited)
	})
}

// Forward has another processor handle each entity, as a document of its own,
// and returns that one's result.
func Forward(to pipestream.Sender) pipestream.Handler {
	return nodeHandler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		body, release, err := n.Pool.Whole(e.Body)
		if err != nil {
			return err
		}
		defer release()

		result := n.Pool.NewBuffer()
		defer result.Close()
		h, err := to.Process(ctx, result, detachedHeader(e), body)
		if err != nil {
			return err
		}
		return respond(w, h, result.Reader())
	})
}
