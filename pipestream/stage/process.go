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
	next = orReturn(next)
	return handler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		return transform(ctx, w, e, n, next, func(out *writer) error {
			if err := f.ServeEntity(ctx, out, e); err != nil {
				return err
			}
			return drain(e.Body)
		})
	})
}

// transform gives next what produce writes, in the place of e.
func transform(ctx context.Context, w *writer, e *entity, n *node, next pipestream.Handler, produce func(*writer) error) error {
	var out *writer
	content, checksum, err := spooled(n.Pool, func(dst io.Writer) error {
		out = pipestream.NewResultWriter(dst)
		return produceInto(out, produce)
	})
	if err != nil {
		return err
	}
	defer content.Close()
	return next.ServeEntity(ctx, w, outputOf(e, out.Header, content.Reader(), content.Len(), checksum))
}

// produceInto fails after a failed write, whatever produce makes of it.
func produceInto(out *writer, produce func(*writer) error) error {
	err := produce(out)
	_, writeErr := out.Write(nil)
	return cmp.Or(err, writeErr)
}

// Passthrough is the draft's PASSTHROUGH. It lets edit change a copy of the
// header, whose Metadata is not nil, and streams the payload on untouched.
func Passthrough(edit func(ctx context.Context, h *pipestream.Header) error, next pipestream.Handler) pipestream.Handler {
	next = orReturn(next)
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
	return handler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		body, release, err := n.Pool.Whole(e.Body)
		if err != nil {
			return err
		}
		defer release()
		result := n.Pool.NewBuffer()
		defer result.Close()
		h, err := to.Process(ctx, result, onward(e), body)
		if err != nil {
			return err
		}
		return respond(w, h, result.Reader())
	})
}
