package stage

import (
	"cmp"
	"context"
	"crypto/sha256"
	"io"
	"maps"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// The metadata that stages read and write.
const (
	// KeyPath names a file, with slashes. Its sender chooses it, so check it before using it as a path.
	KeyPath = "path"
	// KeyMissing counts the parts that a policy has let a whole go without.
	KeyMissing = "missing-parts"
	// KeyFailures says what the first few of those were, one to a line.
	KeyFailures = "failures"
	// KeyDepth counts the splits that have led to a part, across processors.
	KeyDepth = "parse-depth"
)

type (
	entity = pipestream.Entity
	writer = pipestream.ResultWriter
	node   = family.Node[*writer, *entity]
)

func poolOf(ctx context.Context) *family.Pool { return family.PoolOf[*writer, *entity](ctx) }

// handler gives serve the entity's node. Outside a connection, as in a test,
// the entity is taken for a whole document.
func handler(serve func(context.Context, *writer, *entity, *node) error) pipestream.Handler {
	return pipestream.HandlerFunc(func(ctx context.Context, w *writer, e *entity) error {
		if n := family.Current[*writer, *entity](ctx); n != nil {
			return serve(ctx, w, e, n)
		}
		n := &node{Pool: poolOf(ctx)}
		defer n.Close()
		ctx = n.Enter(ctx)
		if err := serve(ctx, w, e, n); err != nil {
			return err
		}
		return n.Finish(ctx, w, e)
	})
}

func orReturn(next pipestream.Handler) pipestream.Handler {
	if next != nil {
		return next
	}
	return pipestream.HandlerFunc(func(_ context.Context, w *writer, e *entity) error { return respond(w, e.Header, e.Body) })
}

// respond makes body the result, even if it is empty.
func respond(w *writer, h pipestream.Header, body io.Reader) error {
	w.Header = h
	if _, err := w.Write(nil); err != nil {
		return err
	}
	_, err := io.Copy(w, body)
	return err
}

// spooled runs write, and returns what it wrote with the checksum.
func spooled(pool *family.Pool, write func(io.Writer) error) (*spool.Buffer, [32]byte, error) {
	buffer, hash := pool.NewBuffer(), sha256.New()
	if err := write(io.MultiWriter(buffer, hash)); err != nil {
		buffer.Close()
		return nil, [32]byte{}, err
	}
	return buffer, [32]byte(hash.Sum(nil)), nil
}

func copying(src io.Reader) func(io.Writer) error {
	return func(dst io.Writer) error {
		_, err := io.Copy(dst, src)
		return err
	}
}

// drain reads a payload to its end, which is where it is verified.
func drain(body io.Reader) error {
	if _, whole := body.(io.ReaderAt); whole {
		return nil
	}
	return copying(body)(io.Discard)
}

// withMetadata returns h with its own copy of the metadata, and more laid over that.
func withMetadata(h pipestream.Header, more map[string]string) pipestream.Header {
	metadata := make(map[string]string, len(h.Metadata)+len(more))
	maps.Copy(metadata, h.Metadata)
	maps.Copy(metadata, more)
	h.Metadata = metadata
	return h
}

// outputOf returns the entity that stands for e once a stage has made other content of it.
func outputOf(e *entity, h pipestream.Header, body io.Reader, size int64, checksum [32]byte) *entity {
	out := *e
	out.Header = withMetadata(e.Header, h.Metadata)
	out.ContentType, out.Layer, out.DocID, out.Owner = h.ContentType, h.Layer, cmp.Or(h.DocID, e.DocID), cmp.Or(h.Owner, e.Owner)
	out.Body, out.Size, out.Checksum = body, size, checksum
	return &out
}

// onward returns the header with which e goes to another processor, which cannot see the trees above it.
func onward(e *entity) pipestream.Header {
	h := withMetadata(e.Header, nil)
	for _, key := range []string{KeyPath, KeyDepth} {
		if value, ok := e.Lookup(key); ok {
			h.Metadata[key] = value
		}
	}
	h.Policy = nil
	return h
}
