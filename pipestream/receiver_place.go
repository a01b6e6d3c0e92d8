package pipestream

import "github.com/triwire/triwire/pipestream/internal/wire"

// placeOf returns the place of an entity that has started. parent is its tree, or nil.
func placeOf(in *inbound, parent *Entity) Place {
	if said, ok := in.header.Place(); ok {
		return Place(said)
	}
	if parent == nil {
		return Place{}
	}

	// No place is implied that is deeper than trees nest on the wire, or each
	// child of a tree that claims a very deep one would cost a copy of that.
	above := parent.Place.Index
	if len(above) > wire.MaxDepth {
		return Place{Index: above}
	}
	return Place{Index: append(above[:len(above):len(above)], in.rec.Index)}
}
