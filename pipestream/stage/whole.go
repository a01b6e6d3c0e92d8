package stage

import (
	"context"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/retry"
)

// This file keeps a piece of a payload from being taken for all of it.

// refusef returns the error of a stage that cannot do right by an entity, however often it is sent.
func refusef(format string, args ...any) error {
	return pipestream.Permanent(errorf(pipestream.CodeEntityInvalid, format, args...))
}

// refusePiece fails if e is a piece of a longer payload, for a Splitter that needs all of that.
func refusePiece(e *entity) error {
	if !e.Place.Piece {
		return nil
	}
	if e.Place.Apart {
		return refuseApart(e, "unpacked")
	}
	return refusef("%s is only piece %v of a longer payload, and cannot be unpacked: put stage.Rehydrate in front", entityName(e), e.Place)
}

// refuseApart returns the error for a piece whose fellows this processor does not have.
func refuseApart(e *entity, verb string) error {
	return refusef("%s is only piece %v of a longer payload, and came without the others, so it cannot be %s here: "+
		"send the payload as one part, which it is if it can be rewound, or over a Conn on which its tree can nest, "+
		"or run this stage in front of the pool or gateway", entityName(e), e.Place, verb)
}

// markedIfApart returns e, with Place.Apart if the tree above it is only a header, as in a redemption.
func markedIfApart(e *entity, n *node) *entity {
	lacksItsTree := e.Parent != nil && n.Parent == nil
	if !lacksItsTree || e.Place.Apart {
		return e
	}
	apart := *e
	apart.Place.Apart = true
	return &apart
}

// checkJoinable fails if the other parts of the tree of e are known to be elsewhere.
func checkJoinable(e *entity) error {
	index := e.Place.Index
	followsAnother := len(index) > 0 && index[len(index)-1] > 0
	isOneOfSeveral := e.Place.Piece || e.Place.SameName || (followsAnother && !isNamed(e))
	if e.Place.Apart && isOneOfSeveral {
		return refuseApart(e, "joined with them")
	}
	return nil
}

// checkCommittable fails if all that n's outermost tree has of some payload is a piece, from which e comes.
func checkCommittable(e *entity, n *node) error {
	// Behind a gateway and in a redemption, the trees above an entity are only headers.
	hasItsTrees := n.Job != nil && e.Claim == 0
	for ; e != nil; e = e.Parent {
		// The pieces of a flattened tree are all held with the tree above that.
		fellowsAreHere := !e.Place.Apart || (hasItsTrees && e.Parent != nil)
		if e.Place.Piece && !fellowsAreHere {
			return refuseApart(e, "committed")
		}
	}
	return nil
}

// standsForItsTree reports whether what is stored under the name of e would be taken for all of its tree.
func standsForItsTree(e *entity) bool {
	return isNamed(e) && e.Parent != nil && haveSameName(e, e.Parent)
}

// standingFor returns a context in which a document that is sent on stands for e. At
// the other processor, that lacks the trees which are above e here. policy is the document's.
func standingFor(ctx context.Context, e *entity, policy *pipestream.Policy) context.Context {
	// A document with retries of its own counts those, and each attempt at e gives it all of them.
	hasOwnRetries := policy != nil && (policy.OnFailure == pipestream.Retry || policy.OnTimeout == pipestream.Retry)
	if !hasOwnRetries {
		ctx = retry.WithEarlier(ctx, e.Retries)
	}

	p := place.Place(e.Place)
	p.Apart = p.Apart || e.Parent != nil
	for above := e.Parent; above != nil; above = above.Parent {
		p.Piece = p.Piece || above.Place.Piece
	}
	return place.WithRoot(ctx, p)
}
