package stage

import (
	"context"
	"io"
	"iter"
	"strconv"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// A Group is parts that have been verified, of a tree that has passed its policy.
type Group struct {
	// Tree has no Body. For a document without parts, it is that document.
	Tree *pipestream.Entity
	// Parts yields those that completed, in the order in which they were sent, and
	// may be ranged over more than once. Each Body starts afresh, and lasts as long
	// as the call that was given the Group.
	Parts iter.Seq[*pipestream.Entity]
	// Missing counts the parts, at any depth, that the policy went without.
	Missing int64
}

// A Reducer takes many parts at once. If it fails, so does their tree.
type Reducer func(ctx context.Context, w *pipestream.ResultWriter, g *Group) error

// A gatherer holds each entity that it is given with a tree, until that has passed.
type gatherer struct {
	outermost bool // and not the nearest
	reduce    func(context.Context, *writer, *Group, *node) error
}

func (s *gatherer) hold(_ context.Context, _ *writer, e *entity, n *node) error {
	content, checksum, err := spooled(n.Pool, copying(e.Body))
	if err != nil {
		return err
	}
	part := *e
	part.Body, part.Size, part.Checksum = nil, content.Len(), checksum
	size := len(e.ContentType) + len(e.DocID)
	for k, v := range e.Metadata {
		size += len(k) + len(v)
	}
	tree := n.Parent
	if tree == nil || s.outermost {
		tree = n.Root()
	}
	return tree.Keep(s, n, &part, size, content)
}

func (s *gatherer) Gather(ctx context.Context, w *writer, tree *entity, held *family.Hold[*writer, *entity]) error {
	self, parts := *tree, held.Parts()
	self.Body = nil
	return s.reduce(ctx, w, &Group{Tree: &self, Missing: held.Missing(), Parts: func(yield func(*entity) bool) {
		for e, body := range parts {
			part := *e
			if part.Body = body; !yield(&part) {
				return
			}
		}
	}}, held.Node)
}

// Aggregate is the draft's AGGREGATE. It holds the parts of a tree until that
// has passed its policy, and gives next what reduce makes of them, in the place
// of the tree. A tree that gave it no part is not reduced.
func Aggregate(reduce Reducer, next pipestream.Handler) pipestream.Handler {
	next = orReturn(next)
	return handler((&gatherer{reduce: func(ctx context.Context, w *writer, g *Group, n *node) error {
		return transform(ctx, w, g.whole(), n, next, func(out *writer) error { return reduce(ctx, out, g) })
	}}).hold)
}

// Rehydrate is the draft's REHYDRATE: an [Aggregate] that joins the parts end to
// end. If a policy has let some go missing, [KeyMissing] is set.
func Rehydrate(next pipestream.Handler) pipestream.Handler {
	return Aggregate(func(_ context.Context, w *writer, g *Group) error {
		for part := range g.Parts {
			w.Header.ContentType, w.Header.Layer = part.ContentType, part.Layer
			if _, err := io.Copy(w, part.Body); err != nil {
				return err
			}
		}
		return nil
	}, next)
}

// whole returns the tree, marked if parts are missing.
func (g *Group) whole() *entity {
	tree := *g.Tree
	if g.Missing > 0 {
		tree.Header = withMetadata(tree.Header, map[string]string{KeyMissing: strconv.FormatInt(g.Missing, 10)})
	}
	return &tree
}

// Sink is the draft's SINK. It holds every entity that it is given until the
// whole document has passed its checksums and its policy, and then runs the sinks
// in order. If the document fails or is cancelled, none of them runs.
//
// The document is the outermost tree on this connection, and completes only if
// the sinks succeed. What they write is its result. A sender that did not hear of
// that will send it again, so sinks have to be safe to repeat.
func Sink(sinks ...Reducer) pipestream.Handler {
	return handler((&gatherer{outermost: true, reduce: func(ctx context.Context, w *writer, g *Group, _ *node) error {
		for _, sink := range sinks {
			if err := sink(ctx, w, g); err != nil {
				return err
			}
		}
		return nil
	}}).hold)
}
