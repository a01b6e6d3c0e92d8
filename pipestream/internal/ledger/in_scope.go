package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// An inScope is one of the peer's ID spaces.
type inScope struct {
	id     uint16
	open   window[In]
	ended  tally  // the final IDs that the cursor has not passed
	cursor uint32 // 0 until the peer sends one

	lastAnnounced uint32 // is the ID of the latest PENDING, or 0

	// owner is the parent whose header named this scope. Until that header and
	// the parent's PENDING have both come, the scope's entities are unparented:
	// they may belong to that parent, or to the scope's previous one.
	owner  *In
	strays map[uint32]*In

	// parents are the open entities whose children are here, which for a plain peer
	// may be several. Scope 0 has no digest, and so no use for them.
	parents []*In

	syncCount   int // the checkpoints and barriers that wait here
	checkpoints []*inSync
	held        []*In // the entities that a checkpoint keeps from starting
}

// ensureInScope returns the peer's scope with that ID, making it if need be.
func (l *Ledger) ensureInScope(id uint16) *inScope {
	s := l.inScopes.get(id)
	if s == nil {
		s = &inScope{id: id}
		l.inScopes.set(id, s)
	}
	return s
}

// hasEnded reports whether an entity of the peer's that is not open is final or
// forgotten, rather than yet to come.
func (l *Ledger) hasEnded(ref wire.Ref) bool {
	s := l.inScopes.get(ref.Scope)
	if s == nil {
		return false
	}
	return s.ended.has(ref.ID) || (s.cursor != 0 && isBehind(ref.ID, s.cursor))
}

// markEnded notes that an ID is final. The memory for that is bounded, even if
// the peer never sends a cursor.
func (s *inScope) markEnded(id, window uint32) {
	// A peer that numbers in order leaves gaps only inside its window, and at the wrap.
	maxRuns := window + 2
	if uint32(len(s.ended.runs)) > maxRuns {
		s.ended = tally{}
	}
	s.ended.add(id, wire.Complete)

	// Old IDs have to be forgotten before the numbering comes round to them again.
	if id%MaxWindow == 0 {
		floor := distance(MaxWindow, id) // id minus MaxWindow, on the circle
		s.ended.forget(floor)
		if s.cursor != 0 && isBehind(s.cursor, floor) {
			s.cursor = max(1, floor)
		}
	}
}

// moveCursor forgets the entities that their originator has resolved.
func (l *Ledger) moveCursor(s *inScope, cursor uint32) {
	if s.cursor != 0 && !isBehind(s.cursor, cursor) {
		return
	}
	s.cursor = cursor
	for s.open.len() > 0 && isBehind(s.open.oldest().id, cursor) {
		err := wire.Errorf(wire.Canceled, "its sender's cursor moved past it")
		l.finish(s.open.oldest().entity, err, silently)
	}
	s.ended.forget(cursor)
}

// resetIfFinished clears a scope that a plain peer is done with, since such a
// peer may start the scope's numbering over.
func (l *Ledger) resetIfFinished(s *inScope) {
	if l.cfg.Extension || s.id == 0 || s.owner != nil || s.open.len() > 0 {
		return
	}
	for _, e := range s.strays {
		l.clearUnparented(e)
	}
	s.ended = tally{}
	s.cursor = 0
}
