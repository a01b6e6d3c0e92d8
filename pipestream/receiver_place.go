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

	// The sender does not know of places, so all its trees are on the wire. One that
	// claims a deeper place for such a tree could have each child cost a copy of that.
	above := parent.Place.Index
	if len(above) > wire.MaxDepth {
		return Place{Index: above}
	}
	return Place{Index: append(above[:len(above):len(above)], in.rec.Index)}
}
