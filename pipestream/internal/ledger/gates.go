package ledger

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Streams and the control stream overtake each other, and a PENDING does not
// say what its entity is for. So when an input completes, its results may still
// be on their way, and so may the children of a parent that was just sealed.
// Such an entity waits at a gate for the headers of all that was announced
// before.
type gates struct {
	headless []uint64 // positions of announcements that have no header yet, ascending
	waiting  []gate   // ascending too

	// lost is the latest root whose header could not be read. It may have been a result.
	lost struct {
		position uint64
		err      *wire.Error
	}
}

type gate struct {
	position uint64
	in       *In
	out      *Out
}

func (l *Ledger) expectHeader(e *In) { l.headless = append(l.headless, e.announced) }

// stopExpecting must be followed by openGates.
func (l *Ledger) stopExpecting(e *In) {
	if i, ok := slices.BinarySearch(l.headless, e.announced); ok {
		l.headless = deleteAt(l.headless, i)
	}
}

func (l *Ledger) waitAtGate(g gate) {
	g.position = l.position
	l.waiting = append(l.waiting, g)
	l.openGates()
}

func (l *Ledger) leaveGate(position uint64) {
	i, ok := slices.BinarySearchFunc(l.waiting, position, func(g gate, p uint64) int { return cmp.Compare(g.position, p) })
	if ok {
		l.waiting = deleteAt(l.waiting, i)
	}
}

func (l *Ledger) openGates() {
	for len(l.waiting) > 0 && (len(l.headless) == 0 || l.headless[0] > l.waiting[0].position) {
		g := l.waiting[0]
		l.waiting = deleteAt(l.waiting, 0)
		if g.in != nil {
			g.in.gated = false
			l.rehydrate(g.in)
			continue
		}
		if o := g.out; o.Err == nil && o.children == nil && len(o.Results) == 0 && l.lost.position > o.announced {
			o.Err = wire.Errorf(l.lost.err.Code, "what may have been its result could not be read: %s", l.lost.err.Reason)
		}
		g.out.gated = false
		l.settle(g.out)
	}
}
