package ledger

import (
	"maps"
	"slices"
)

// An entity outside scope 0 is unparented from when we first hear of it until a
// parent adopts it, or its own header says where it belongs. It may end before
// either happens, and must then still be counted in its parent's digest.

// markUnparented marks a new entity, in place of any ended one with the same ID.
func (l *Ledger) markUnparented(e *In) {
	if earlier := e.scope.endedUnparented[e.ID]; earlier != nil {
		l.clearUnparented(earlier)
	}
	e.unparented = true
	l.unparentedCount++
}

// keepUnparented remembers an entity that has ended, for a parent that may yet adopt it.
func (l *Ledger) keepUnparented(e *In) {
	s := e.scope
	if s.endedUnparented == nil {
		s.endedUnparented = make(map[uint32]*In)
	}
	s.endedUnparented[e.ID] = e
	e.deadline = l.deadlineAfter(l.cfg.Timeout)
}

// clearUnparented ends e's wait for adoption, if e is waiting.
func (l *Ledger) clearUnparented(e *In) {
	if !e.unparented {
		return
	}
	delete(e.scope.endedUnparented, e.ID)
	e.unparented = false
	l.unparentedCount--
}

// adoptUnparented gives a parent the entities of its scope that were announced
// after it. Those announced before it belong to an earlier parent that failed.
func (l *Ledger) adoptUnparented(parent *In) {
	s := parent.childScope
	if s == nil || s.owner != parent || parent.announcedAt == 0 {
		return
	}

	candidates := slices.AppendSeq(s.open.all(), maps.Values(s.endedUnparented))
	for _, e := range sortByID(candidates) {
		if !parent.isOpen() {
			return // The parent has failed for having too many children.
		}
		if e.unparented && e.announcedAt > parent.announcedAt {
			l.adopt(parent, e)
		}
	}
}
