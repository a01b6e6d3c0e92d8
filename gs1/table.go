package gs1

import (
	"iter"
	"maps"
	"slices"

	"github.com/triwire/triwire/internal/fifo"
)

// A table holds what one direction knows of each SID. It remembers ended SIDs
// up to a total weight, and then forgets the oldest.
type table[T any] struct {
	open  map[uint64]*entry[T]
	ended map[uint64]*entry[T]

	// endings has the ended SIDs, oldest first. It may also have some that were
	// forgotten or opened again, which isCurrent tells apart.
	endings   fifo.Queue[ending[T]]
	weight    int // of the endings
	maxWeight int
}

// An entry is what a table knows of one SID.
type entry[T any] struct {
	seq    uint64 // of the latest frame
	state  *state // nil if there is none
	ended  bool
	weight int // with which it counts among the endings
	side   T   // what only the sender, or only the receiver, needs
}

// An ending records that a SID has ended.
type ending[T any] struct {
	sid   uint64
	entry *entry[T]
}

func newTable[T any](maxWeight int) table[T] {
	return table[T]{
		open:      map[uint64]*entry[T]{},
		ended:     map[uint64]*entry[T]{},
		maxWeight: maxWeight,
	}
}

// get returns the SID's entry, open or ended, or nil for an unknown SID.
func (t *table[T]) get(sid uint64) *entry[T] {
	if e := t.open[sid]; e != nil {
		return e
	}
	return t.ended[sid]
}

// ensureOpen returns the SID's open entry, which is new if it had none.
func (t *table[T]) ensureOpen(sid uint64) *entry[T] {
	e := t.open[sid]
	if e == nil {
		e = &entry[T]{}
		t.open[sid] = e
		delete(t.ended, sid)
	}
	return e
}

// end marks an open SID as ended, and frees its state. The SID that ended last is
// remembered whatever it weighs.
func (t *table[T]) end(sid uint64, weight int) {
	e := t.open[sid]
	e.state = nil
	e.ended = true
	e.weight = weight
	delete(t.open, sid)
	t.ended[sid] = e
	t.endings.Push(ending[T]{sid: sid, entry: e})
	t.weight += weight

	for t.weight > t.maxWeight && t.endings.Len() > 1 {
		oldest := t.endings.Pop()
		t.weight -= oldest.entry.weight
		if t.isCurrent(oldest) {
			delete(t.ended, oldest.sid)
		}
	}
}

// isCurrent reports whether nothing has happened to a SID since its ending.
func (t *table[T]) isCurrent(end ending[T]) bool {
	return t.ended[end.sid] == end.entry
}

// dropStaleEndings removes the endings that are not current, once they are the most.
func (t *table[T]) dropStaleEndings() {
	if t.endings.Len() <= 2*len(t.ended) {
		return
	}

	var current fifo.Queue[ending[T]]
	for end := range t.endings.All() {
		if t.isCurrent(end) {
			current.Push(end)
		} else {
			t.weight -= end.entry.weight
		}
	}
	t.endings = current
}

func (t *table[T]) forget(sid uint64) {
	delete(t.open, sid)
	delete(t.ended, sid)
	t.dropStaleEndings()
}

// lighten has an ended entry, which the table has forgotten, count with a lower weight.
func (t *table[T]) lighten(e *entry[T], weight int) {
	t.weight -= e.weight - weight
	e.weight = weight
}

// endedSIDs iterates over the ended SIDs, oldest first.
func (t *table[T]) endedSIDs() iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for end := range t.endings.All() {
			if t.isCurrent(end) && !yield(end.sid) {
				return
			}
		}
	}
}

// openSIDs returns the open SIDs in order.
func (t *table[T]) openSIDs() []uint64 {
	return slices.Sorted(maps.Keys(t.open))
}

// A sidSet is a set of SIDs.
type sidSet map[uint64]bool

// sorted returns the SIDs in order.
func (s sidSet) sorted() []uint64 {
	return slices.Sorted(maps.Keys(s))
}

// takeAll empties the set, and returns its SIDs in order.
func (s sidSet) takeAll() []uint64 {
	if len(s) == 0 {
		return nil
	}
	sids := s.sorted()
	clear(s)
	return sids
}
