package ledger

import (
	"maps"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An entity outside scope 0 is unparented from when we first hear of it until a
// parent adopts it, or its own header says where it belongs. It may end before
// either happens, and must then still be counted in its parent's digest. Until
// then it is a stray.
//
// A peer with the extension announces a parent before its children. So a stray is
// kept exactly as long as a parent that was announced before it has yet to start, and
// a tree that is cancelled before its header came leaves nothing. Any other stray is
// kept for the timeout.

// adoption has the strays, and the parents that may yet adopt them.
type adoption struct {
	unparentedCount int
	strays          minHeap[*In] // those that are announced, by that position
	lateParents     minHeap[*In] // by the position of their announcement
}

// markUnparented marks a new entity, in place of any ended one with the same ID.
func (l *Ledger) markUnparented(e *In) {
	if earlier := e.scope.strays[e.ID]; earlier != nil {
		l.clearUnparented(earlier)
	}
	e.unparented = true
	l.unparentedCount++
}

// keepStray remembers an unparented entity that has ended, if a parent may yet adopt it.
func (l *Ledger) keepStray(e *In) {
	s := e.scope
	if s.strays == nil {
		s.strays = make(map[uint32]*In)
	}
	s.strays[e.ID] = e

	if !l.cfg.Extension || e.announcedAt == 0 {
		l.setTimer(&e.timer, l.cfg.Timeout, e)
	}
	if e.announcedAt != 0 {
		l.strays.set(&e.stray, e.announcedAt, e)
		l.dropHopelessStrays()
	}
}

// clearUnparented ends e's wait for adoption, if e is waiting.
func (l *Ledger) clearUnparented(e *In) {
	if !e.unparented {
		return
	}
	e.unparented = false
	l.unparentedCount--
	if e.isOpen() {
		return
	}

	l.stopTimer(&e.timer)
	l.strays.remove(&e.stray)
	s := e.scope
	delete(s.strays, e.ID)
	if len(s.strays) == 0 {
		s.strays = nil // A map keeps its room.
	}
}

// expectParent keeps later strays for e, which is announced and may be a parent.
func (l *Ledger) expectParent(e *In) {
	if l.cfg.Extension && e.isOpen() && !e.started {
		l.lateParents.set(&e.lateParent, e.announcedAt, e)
	}
}

// stopExpectingParent undoes expectParent, once e has adopted its children or has ended.
func (l *Ledger) stopExpectingParent(e *In) {
	l.lateParents.remove(&e.lateParent)
	l.dropHopelessStrays()
}

// dropHopelessStrays forgets the strays that are older than every parent which has yet to start.
func (l *Ledger) dropHopelessStrays() {
	if !l.cfg.Extension {
		return
	}
	for l.strays.len() > 0 {
		oldest := l.strays.first()
		if l.lateParents.len() > 0 && l.lateParents.first().key < oldest.key {
			return
		}
		l.clearUnparented(oldest.owner)
	}
}

// limitStrays makes room for another entity, so that withdrawals never close the connection.
func (l *Ledger) limitStrays() {
	for l.unparentedCount >= l.cfg.MaxOpen && l.strays.len() > 0 {
		if l.lateParents.len() == 0 {
			l.clearUnparented(l.strays.first().owner)
			continue
		}
		// The parent must not complete without a child that may be its own.
		l.Fail(l.lateParents.first().owner, wire.Errorf(wire.WindowExceeded,
			"%d later entities have ended, and it has yet to start (Options.MaxOpenEntities)", l.strays.len()))
	}
}

// adoptUnparented gives a parent the entities of its scope that were announced
// after it. Those announced before it belong to an earlier parent that failed.
func (l *Ledger) adoptUnparented(parent *In) {
	s := parent.childScope
	if s == nil || s.owner != parent || parent.announcedAt == 0 {
		return
	}

	candidates := slices.AppendSeq(s.open.all(), maps.Values(s.strays))
	for _, e := range sortByID(candidates) {
		if !parent.isOpen() {
			return // The parent has failed for having too many children.
		}
		if !e.unparented || e.announcedAt == 0 {
			continue
		}
		if e.announcedAt > parent.announcedAt {
			l.adopt(parent, e)
		} else if !e.isOpen() {
			l.clearUnparented(e)
		}
	}
}
