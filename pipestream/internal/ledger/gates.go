package ledger

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// gates holds the entities that wait for other entities' headers.
//
// Streams and the control stream overtake each other, and a PENDING does not
// say what its entity is for. So when an input completes, its results may still
// be on their way, and so may the children of a parent that was just sealed.
// Such an input or parent waits at a gate for the header of every entity that
// was announced before.
type gates struct {
	awaitedHeaders []uint64 // the positions of announcements that have no header yet, ascending
	waiting        []gate   // by position, ascending

	// lostAt is the position of the latest root whose header could not be read,
	// and lostErr says why. That root may have been a result.
	lostAt  uint64
	lostErr *wire.Error
}

// A gate holds either in, a sealed parent, or out, a completed input. It opens
// once no header is awaited that was announced up to its position.
type gate struct {
	position uint64
	in       *In
	out      *Out
}

// expectHeader makes later gates wait for the header of e, which was just announced.
func (l *Ledger) expectHeader(e *In) {
	l.awaitedHeaders = append(l.awaitedHeaders, e.announcedAt)
}

// stopExpectingHeader undoes expectHeader. The caller must then call openGates.
func (l *Ledger) stopExpectingHeader(e *In) {
	if i, ok := slices.BinarySearch(l.awaitedHeaders, e.announcedAt); ok {
		l.awaitedHeaders = deleteAt(l.awaitedHeaders, i)
	}
}

// waitAtGate adds g at the current position. The gate may open at once.
func (l *Ledger) waitAtGate(g gate) {
	g.position = l.position
	l.waiting = append(l.waiting, g)
	l.openGates()
}

// removeGate drops the gate at a position without opening it.
func (l *Ledger) removeGate(position uint64) {
	i, ok := slices.BinarySearchFunc(l.waiting, position, func(g gate, position uint64) int {
		return cmp.Compare(g.position, position)
	})
	if ok {
		l.waiting = deleteAt(l.waiting, i)
	}
}

// openGates releases the entities that have no header left to wait for.
func (l *Ledger) openGates() {
	for len(l.waiting) > 0 {
		g := l.waiting[0]
		if len(l.awaitedHeaders) > 0 && l.awaitedHeaders[0] <= g.position {
			return
		}
		l.waiting = deleteAt(l.waiting, 0)

		if g.in != nil {
			g.in.gated = false
			l.tryRehydrate(g.in)
		} else {
			g.out.gated = false
			l.checkLostResult(g.out)
			l.tryResolve(g.out)
		}
	}
}

// checkLostResult fails a leaf that has completed without a result, if a root
// that was announced after the leaf could not be read.
func (l *Ledger) checkLostResult(o *Out) {
	unanswered := o.Err == nil && o.children == nil && len(o.Results) == 0
	if unanswered && l.lostAt > o.announcedAt {
		o.Err = wire.Errorf(l.lostErr.Code, "what may have been its result could not be read: %s", l.lostErr.Reason)
	}
}
