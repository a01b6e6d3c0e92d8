package pipestream

import (
	"maps"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/place"
)

// This file works out the places of the parts that this end sends. All that it reads is
// fixed once a part has been admitted, so it needs no mutex.

// isDocument reports whether p is all of its document, and no part of a tree of the application's.
func (p *part) isDocument() bool {
	return p.parent == nil || p.parent.unseen
}

// origin returns the place that the document of p has in a larger one, which is usually zero.
func (p *part) origin() place.Place {
	return p.doc.root.tree.origin
}

// place returns where an admitted part lies in its document. It fills indexes, which must be empty.
func (p *part) place(indexes []int64) place.Place {
	origin := p.origin()
	indexes = append(indexes, origin.Index...)
	outer := len(indexes)
	for q := p; !q.isDocument(); q = q.parent.self {
		indexes = append(indexes, q.index)
	}
	slices.Reverse(indexes[outer:])

	at := place.Place{Index: indexes, Piece: p.isPiece()}
	if p.isDocument() {
		at.Apart = origin.Apart || at.Piece || len(indexes) > 0
		at.SameName = origin.SameName
		return at
	}
	at.Apart = p.parent.flattened()
	at.SameName = p.sameName
	return at
}

// isPiece reports whether p is a piece of a payload, or lies in one that the peer does not see.
func (p *part) isPiece() bool {
	for !p.piece {
		if p.isDocument() {
			return p.origin().Piece
		}
		if !p.parent.flattened() {
			return false
		}
		p = p.parent.self
	}
	return true
}

// compareNameLocked notes whether a leaf of a flattened tree has the name of the one before it. That
// is the last of its own tree or the last of all, since several trees may be filled at the same time.
func (p *part) compareNameLocked() {
	name := subjectOfPart(p)
	tree := p.parent
	root := p.doc.root.tree
	p.sameName = name != subject{} && (name == tree.lastName || name == root.lastName)
	tree.lastName = name
	root.lastName = name
}

// withHiddenPath returns the header of p with the path that p takes from a flattened tree, if it
// does. The leaves of different files would otherwise reach the peer under one name.
func (p *part) withHiddenPath(h Header) Header {
	if h.Metadata[keyPath] != "" {
		return h
	}
	for t := p.parent; t != nil && t.flattened(); t = t.self.parent {
		if path := t.header.Metadata[keyPath]; path != "" {
			metadata := map[string]string{}
			maps.Copy(metadata, h.Metadata)
			metadata[keyPath] = path
			h.Metadata = metadata
			break
		}
	}
	return h
}
