package pipestream

import "github.com/triwire/triwire/pipestream/internal/place"

// A Place says where an entity lies in its document, and how much of that this processor
// sees. The zero Place is that of a document which is one payload.
type Place struct {
	// Index leads from the document's outermost tree down to the entity, and counts the parts
	// of each tree from 0, failed ones included. It is the same for each attempt, and however
	// the entity travelled. It is shared with other handlers, so it must not be modified.
	Index []int64
	// Piece says that the payload is one of several that a longer one was cut
	// into, as by [Tree.Scatter]. One that needed no cutting is no piece.
	Piece bool
	// Apart says that the entity came without its tree, through a [Pool] or from a flattened
	// tree. The tree's other parts may be at other processors, and [Entity.Parent] is
	// nil or a tree further up. A piece that is apart must not be committed as a whole.
	Apart bool
	// SameName says that the entity has the same DocID and "path" metadata as the leaf before it, which
	// it would replace if stored by that name. It is set only if the entity is apart, or a stage has split it off.
	SameName bool
}

// String returns the indexes with dots between them, such as "2.0.17", which suits an ID.
// It is empty for a whole document.
func (p Place) String() string { return string(place.AppendIndex(nil, p.Index)) }
