package stage

import (
	"context"
	"io"
	"log/slog"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// These are short names for the types that nearly every signature here has.
type (
	entity        = pipestream.Entity
	writer        = pipestream.ResultWriter
	stoppingPoint = pipestream.StoppingPoint
	// A node stands for one attempt at a leaf, or for a tree, and can hold parts for a stage.
	node = family.Node[*writer, *entity]
)

// poolOf returns the space for buffers that the context's connection has.
func poolOf(ctx context.Context) *family.Pool {
	return family.PoolOf[*writer, *entity](ctx)
}

// jobOf returns the connection's attempt that ctx belongs to. It is nil in a test or behind a gateway.
func jobOf(ctx context.Context) family.Job {
	if n := family.Current[*writer, *entity](ctx); n != nil {
		return n.Job
	}
	return nil
}

// loggerOf returns the Logger of the context's connection.
func loggerOf(ctx context.Context) *slog.Logger {
	if job := jobOf(ctx); job != nil {
		return job.Settings().Log
	}
	return slog.New(slog.DiscardHandler)
}

// nodeHandler returns a Handler that gives serve the entity's node too. Outside a
// connection, as in a test, the entity is taken for a whole document.
func nodeHandler(serve func(context.Context, *writer, *entity, *node) error) pipestream.Handler {
	return pipestream.HandlerFunc(func(ctx context.Context, w *writer, e *entity) error {
		if n := family.Current[*writer, *entity](ctx); n != nil {
			return serve(ctx, w, markedIfApart(e, n), n)
		}

		n := &node{Pool: poolOf(ctx)}
		defer n.Close()
		ctx = n.Enter(ctx)
		e = markedIfApart(e, n)
		if err := serve(ctx, w, e, n); err != nil {
			return err
		}
		return n.Finish(ctx, w, e)
	})
}

// orEcho returns next, or if that is nil, a Handler that makes its input the result.
func orEcho(next pipestream.Handler) pipestream.Handler {
	if next != nil {
		return next
	}
	return pipestream.HandlerFunc(func(_ context.Context, w *writer, e *entity) error {
		return respond(w, e.Header, e.Body)
	})
}

// respond makes body the result.
func respond(w *writer, h pipestream.Header, body io.Reader) error {
	w.Header = h
	// Without any write there would be no result, and not an empty one.
	if _, err := w.Write(nil); err != nil {
		return err
	}
	_, err := io.Copy(w, body)
	return err
}

// A producer writes one result.
type producer func(*writer) error

// produceTo runs produce with a ResultWriter on dst, and returns the result's header.
// It fails after a failed write, even if produce has ignored that.
func produceTo(dst io.Writer, produce producer) (pipestream.Header, error) {
	out := pipestream.NewResultWriter(dst)
	if err := produce(out); err != nil {
		return pipestream.Header{}, err
	}
	// A ResultWriter repeats the error of an earlier write.
	if _, err := out.Write(nil); err != nil {
		return pipestream.Header{}, err
	}
	return out.Header, nil
}
