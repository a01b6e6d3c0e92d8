package stage

import (
	"context"
	"io"
	"iter"
	"maps"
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
//
// A part that came without its tree, as through a pool, is reduced alone. It is refused
// if its [pipestream.Place] shows that it is one of several pieces.
func Aggregate(reduce Reducer, next pipestream.Handler) pipestream.Handler {
	next = orEcho(next)
	s := &gatherer{
		reduce: func(ctx context.Context, w *writer, g *Group, n *node, step string) error {
			return transform(ctx, w, markedTree(g), n, step+" next", next, func(out *writer) error {
				return runReducer(ctx, out, g, n, step+" reduce", reduce)
			})
		},
	}
	return nodeHandler(s.hold)
}

// runReducer calls reduce, whose Group has a Tree with the Reducer's own stopping point.
func runReducer(ctx context.Context, w *writer, g *Group, n *node, step string, reduce Reducer) error {
	return runStep(ctx, w, g.Tree, n, step, func(out *writer, resumed *stoppingPoint) error {
		own := *g
		own.Tree = new(*g.Tree)
		own.Tree.Resumed = resumed
		return reduce(ctx, out, &own)
	})
}

// markedTree returns the group's tree, with [KeyMissing] if it lacks parts.
func markedTree(g *Group) *entity {
	tree := *g.Tree
	if g.Missing > 0 {
		tree.Header = withMissing(tree.Header, g.Missing)
	}
	return &tree
}

// Rehydrate is the draft's REHYDRATE: an [Aggregate] that joins the parts end to
// end. If a policy has let some go missing, [KeyMissing] is set. The whole has the
// metadata of the tree, and besides that what all parts agree on, but for their path.
func Rehydrate(next pipestream.Handler) pipestream.Handler {
	return Aggregate(joinParts, next)
}

func joinParts(_ context.Context, w *writer, g *Group) error {
	isFirst := true
	for part := range g.Parts {
		w.Header.ContentType = part.ContentType
		w.Header.Layer = part.Layer
		if isFirst {
			w.Header.Metadata = maps.Clone(part.Metadata)
			isFirst = false
		}
		maps.DeleteFunc(w.Header.Metadata, func(key, value string) bool {
			_, treeHasIt := g.Tree.Metadata[key]
			return treeHasIt || describesOnlyAPart(key) || part.Metadata[key] != value
		})

		if _, err := io.Copy(w, part.Body); err != nil {
			return err
		}
	}
	return nil
}

// describesOnlyAPart reports whether a key of metadata would be wrong for the whole that parts are joined into.
func describesOnlyAPart(key string) bool {
	return key == KeyPath || key == KeyDepth || isReportKey(key)
}

// Sink is the draft's SINK. It holds every entity that it is given until the
// whole document has passed its checksums and its policy, and then runs the sinks
// in order. If the document fails or is cancelled, none of them runs.
//
// The document is the outermost tree on this connection, and completes only if
// the sinks succeed. What they write is its result. A sender that did not hear of
// that will send it again, so sinks have to be safe to repeat.
//
// A part that has the very name of its tree has [KeyMissing] if that lacks parts.
//
// Behind a pool or a gateway each leaf is a document. One that is only a piece of
// a payload is refused, with an error that matches [pipestream.ErrPermanent].
func Sink(sinks ...Reducer) pipestream.Handler {
	s := &gatherer{
		wholeDocument: true,
		reduce: func(ctx context.Context, w *writer, g *Group, n *node, step string) error {
			for i, sink := range sinks {
				if err := runReducer(ctx, w, g, n, step+" sink "+strconv.Itoa(i), sink); err != nil {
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
	// reduce names each of its steps in a bookmark by a name that starts with step.
	reduce func(ctx context.Context, w *writer, g *Group, n *node, step string) error
}

// hold spools the payload of e, which verifies it, and leaves e with its tree.
func (s *gatherer) hold(_ context.Context, _ *writer, e *entity, n *node) error {
	tree, err := s.treeFor(e, n)
	if err != nil {
		return err
	}
	content, checksum, err := spoolBody(n.Pool, e.Body)
	if err != nil {
		return err
	}
	part := *e
	part.Body = nil
	part.Size = content.Len()
	part.Checksum = checksum
	return tree.Keep(s, n, &part, headerBytes(e.Header), content)
}

// treeFor returns the node with which e is held. It fails if that would have only a piece of what belongs together.
func (s *gatherer) treeFor(e *entity, n *node) (*node, error) {
	if s.wholeDocument {
		return n.Root(), checkCommittable(e, n)
	}
	// A document without parts is its own tree, and so is a file whose tree did not come with it.
	if n.Parent == nil || e.Place.Apart {
		return n, checkJoinable(e)
	}
	return n.Parent, nil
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
		Tree:  &bodiless,
		Parts: s.withBodies(held.Parts()),
		// A tree that comes from another processor may have lost parts there.
		Missing: max(held.Missing(), countIn(tree.Header, KeyMissing)),
	}
	return s.reduce(ctx, w, g, held.Node, "hold "+strconv.Itoa(held.Number))
}

// withBodies yields a copy of each held part, with its payload as the Body.
func (s *gatherer) withBodies(held iter.Seq[family.Held[*entity]]) iter.Seq[*entity] {
	return func(yield func(*entity) bool) {
		for h := range held {
			part := *h.Entity
			part.Body = h.Body
			if s.wholeDocument && h.TreeLacks > 0 && standsForItsTree(&part) {
				part.Header = withMissing(part.Header, h.TreeLacks)
			}
			if !yield(&part) {
				return
			}
		}
	}
}
