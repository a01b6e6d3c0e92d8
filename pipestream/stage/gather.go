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

// Aggregate is the draft's AGGREGATE. It holds the parts of a tree until that
// has passed its policy, and gives next what reduce makes of them, in the place
// of the tree. A tree that gave it no part is not reduced.
func Aggregate(reduce Reducer, next pipestream.Handler) pipestream.Handler {
	next = orEcho(next)
	s := &gatherer{
		reduce: func(ctx context.Context, w *writer, g *Group, n *node) error {
			return transform(ctx, w, markedTree(g), n, next, func(out *writer) error {
				return reduce(ctx, out, g)
			})
		},
	}
	return nodeHandler(s.hold)
}

// markedTree returns the group's tree, with [KeyMissing] if it lacks parts.
func markedTree(g *Group) *entity {
	tree := *g.Tree
	if g.Missing > 0 {
		missing := strconv.FormatInt(g.Missing, 10)
		tree.Header = withMetadata(tree.Header, map[string]string{KeyMissing: missing})
	}
	return &tree
}

// Rehydrate is the draft's REHYDRATE: an [Aggregate] that joins the parts end to
// end. If a policy has let some go missing, [KeyMissing] is set.
func Rehydrate(next pipestream.Handler) pipestream.Handler {
	return Aggregate(joinParts, next)
}

func joinParts(_ context.Context, w *writer, g *Group) error {
	for part := range g.Parts {
		w.Header.ContentType = part.ContentType
		w.Header.Layer = part.Layer
		if _, err := io.Copy(w, part.Body); err != nil {
			return err
		}
	}
	return nil
}

// Sink is the draft's SINK. It holds every entity that it is given until the
// whole document has passed its checksums and its policy, and then runs the sinks
// in order. If the document fails or is cancelled, none of them runs.
//
// The document is the outermost tree on this connection, and completes only if
// the sinks succeed. What they write is its result. A sender that did not hear of
// that will send it again, so sinks have to be safe to repeat.
func Sink(sinks ...Reducer) pipestream.Handler {
	s := &gatherer{
		wholeDocument: true,
		reduce: func(ctx context.Context, w *writer, g *Group, _ *node) error {
			for _, sink := range sinks {
				if err := sink(ctx, w, g); err != nil {
					return err
				}
			}
			return nil
		},
	}
	return nodeHandler(s.hold)
}

// A gatherer leaves each entity that it is given with the node of a tree, and is called
// back once that tree has passed its policy.
//
// Handlers call hold at the same time, but a gatherer's fields do not change. The
// parts belong to the tree's node, which has its own lock, and frees them when it closes.
type gatherer struct {
	// wholeDocument chooses the outermost tree, and not the nearest.
	wholeDocument bool
	reduce        func(context.Context, *writer, *Group, *node) error
}

// hold spools the payload of e, which verifies it, and leaves e with its tree.
func (s *gatherer) hold(_ context.Context, _ *writer, e *entity, n *node) error {
	content, checksum, err := spoolAndHash(n.Pool, func(dst io.Writer) error {
		_, err := io.Copy(dst, e.Body)
		return err
	})
	if err != nil {
		return err
	}
	part := *e
	part.Body = nil
	part.Size = content.Len()
	part.Checksum = checksum

	// A document without parts is its own tree.
	tree := n.Parent
	if tree == nil || s.wholeDocument {
		tree = n.Root()
	}
	return tree.Keep(s, n, &part, headerBytes(e.Header), content)
}

// headerBytes estimates the memory that the text of a header takes.
func headerBytes(h pipestream.Header) int {
	n := len(h.ContentType) + len(h.DocID)
	for key, value := range h.Metadata {
		n += len(key) + len(value)
	}
	return n
}

// Gather implements family.Stage. It reduces the parts that were held for a tree.
func (s *gatherer) Gather(ctx context.Context, w *writer, tree *entity, held *family.Hold[*writer, *entity]) error {
	bodiless := *tree
	bodiless.Body = nil
	g := &Group{
		Tree:    &bodiless,
		Parts:   withBodies(held.Parts()),
		Missing: held.Missing(),
	}
	return s.reduce(ctx, w, g, held.Node)
}

// withBodies yields a copy of each held part, with its payload as the Body.
func withBodies(held iter.Seq2[*entity, *io.SectionReader]) iter.Seq[*entity] {
	return func(yield func(*entity) bool) {
		for e, body := range held {
			part := *e
			part.Body = body
			if !yield(&part) {
				return
			}
		}
	}
}
