package ledger

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An outScope is one of our ID spaces. It outlives the parent that uses it, and
// its numbering goes on, so that a stale stream cannot pass for a new one.
type outScope struct {
	id         uint16
	last       uint32 // the last ID assigned, or 0
	next       uint32 // the next ID to assign
	open       window[Out]
	finals     tally  // the final statuses from the cursor on
	cursorSent uint32 // the cursor as the peer last heard it
	owner      *Out   // the parent that uses the scope, or nil
	// startInDoubt says that the peer may not know the ID of the owner's first child. Unless the
	// last owner completed, the announcements of that one's children may still be on their way.
	startInDoubt bool

	checkpoints []*Sync
	unechoed    []*Sync // the checkpoints and barriers whose echo is awaited
}

// cursor returns the oldest unresolved ID, or the next ID if all are resolved.
func (s *outScope) cursor() uint32 {
	if s.open.len() == 0 {
		return s.next
	}
	return s.open.oldest().id
}

// takeCursorUpdate returns the cursor if the peer has yet to hear of it, or else
// 0. The caller must send what is returned.
func (s *outScope) takeCursorUpdate() uint32 {
	cursor := s.cursor()
	if cursor == s.cursorSent {
		return 0
	}
	s.cursorSent = cursor
	return cursor
}

// Heartbeat shows the peer that we are alive, and lets it forget what is resolved.
func (l *Ledger) Heartbeat() {
	cursor := l.outScopes[0].takeCursorUpdate()
	l.Send(wire.Status{Ref: wire.Ref{ID: wire.ConnectionLevel}, Stat: wire.Heartbeat, Cursor: cursor})
}

// isOurCursor reports whether a heartbeat's cursor is among our IDs. A plain peer
// may say in that way how far it has come with our entities.
func (l *Ledger) isOurCursor(cursor uint32) bool {
	root := l.outScopes[0]
	if l.cfg.Extension || root.last == 0 {
		return false
	}
	return distance(cursor, root.next) <= l.cfg.Window
}

// WaitsForResult reports whether what holds up the cursor of scope 0 is a
// result that a handler is still writing.
func (l *Ledger) WaitsForResult() bool {
	root := l.outScopes[0]
	if root.open.len() == 0 {
		return false
	}
	input := root.open.oldest().entity.answers
	return input != nil && input.isOpen()
}

// scopeUnder returns the scope of parent's children, or scope 0 if parent is nil.
func (l *Ledger) scopeUnder(parent *Out) *outScope {
	if parent != nil {
		return parent.childScope
	}
	return l.outScopes[0]
}

func (l *Ledger) hasFreeScope() bool {
	return len(l.freeScopes) > 0 || l.unusedScope <= wire.MaxScope
}

// takeScope gives a parent the lowest free scope, or scope 0 where scopes cannot nest.
func (l *Ledger) takeScope(owner *Out) *outScope {
	if l.cfg.Depth == 0 {
		return l.outScopes[0]
	}

	var s *outScope
	if n := len(l.freeScopes); n > 0 {
		s = l.outScopes[l.freeScopes[n-1]]
		l.freeScopes = l.freeScopes[:n-1]
	} else {
		s = &outScope{id: uint16(l.unusedScope), next: cmp.Or(l.cfg.FirstID, 1), startInDoubt: l.cfg.FirstID != 0}
		l.outScopes.set(s.id, s)
		l.unusedScope += scopeStride
	}
	s.owner = owner
	s.cursorSent = 0 // The first PENDING under each owner carries the cursor.
	return s
}

// freeScope undoes takeScope.
func (l *Ledger) freeScope(s *outScope) {
	if s.id == 0 {
		return
	}
	s.owner = nil
	descending := func(a, b uint16) int { return cmp.Compare(b, a) }
	i, _ := slices.BinarySearchFunc(l.freeScopes, s.id, descending)
	l.freeScopes = slices.Insert(l.freeScopes, i, s.id)
}
