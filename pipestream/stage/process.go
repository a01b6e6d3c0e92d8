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
		return transform(ctx, w, e, n, "next", next, func(out *writer) error {
			const step = "transform"
			input := *e
			input.Resumed = resumedAt(e, step)
			err := f.ServeEntity(ctx, out, &input)
			if err != nil {
				return bookmark(ctx, e, step, err)
			}
			return drain(input.Body)
		})
	})
}

// transform gives next what produce writes, in the place of e. step names next in a bookmark.
func transform(ctx context.Context, w *writer, e *entity, n *node, step string, next pipestream.Handler, produce producer) error {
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

	err = runStep(ctx, w, e, n, step, func(out *writer, resumed *stoppingPoint) error {
		output := withPayload(e, content, checksum)
		output.Header = mergeHeaders(e.Header, header)
		output.Resumed = resumed
		return next.ServeEntity(ctx, out, output)
	})
	if err != nil || !hasOwnReport(header, e.Header) {
		return err
	}

	// The sender learns what the payload lacks, even if next has no result.
	w.Header = withReportOf(w.Header, header)
	_, err = w.Write(nil)
	return err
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
// and returns that one's result. The entity keeps its Place and its Retries there,
// and the metadata that it inherits.
func Forward(to pipestream.Sender) pipestream.Handler {
	return nodeHandler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		body, release, err := n.Pool.Whole(e.Body)
		if err != nil {
			return err
		}
		defer release()

		result := n.Pool.NewBuffer()
		defer result.Close()
		h, err := to.Process(standingFor(ctx, e, nil), result, forwardedHeader(e), body)
		if err != nil {
			return err
		}
		if hasOwnReport(h, e.Header) {
			n.Miss(countIn(h, KeyMissing))
		}
		return respond(w, h, result.Reader())
	})
}
