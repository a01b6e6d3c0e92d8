package gs1

import (
	"maps"
	"slices"
)

// A table holds what one direction knows of each SID. It remembers ended SIDs
// up to a total weight, and then forgets the oldest.
type table[T any] struct {
	open, ended map[uint64]*entry[T]
	endings     []ending[T] // oldest first
	weight      int
	maxWeight   int
}

type entry[T any] struct {
	seq   uint64 // of the latest frame
	state *state // nil if there is none
	ended bool
	side  T // what only the sender, or only the receiver, needs
}

type ending[T any] struct {
	sid    uint64
	entry  *entry[T]
	weight int
}

func newTable[T any](maxWeight int) table[T] {
	return table[T]{open: map[uint64]*entry[T]{}, ended: map[uint64]*entry[T]{}, maxWeight: maxWeight}
}

// get returns nil for an unknown SID.
func (t *table[T]) get(sid uint64) *entry[T] {
	if e := t.open[sid]; e != nil {
		return e
	}
	return t.ended[sid]
}

// opened returns the SID's open entry, which is new if it had none.
func (t *table[T]) opened(sid uint64) *entry[T] {
	e := t.open[sid]
	if e == nil {
		e = &entry[T]{}
		t.open[sid] = e
		delete(t.ended, sid)
	}
	return e
}

// end frees an open SID's state. The SID just ended is remembered whatever it weighs.
func (t *table[T]) end(sid uint64, weight int) {
	e := t.open[sid]
	e.state, e.ended = nil, true
	delete(t.open, sid)
	t.ended[sid], t.endings, t.weight = e, append(t.endings, ending[T]{sid, e, weight}), t.weight+weight
	for t.weight > t.maxWeight && len(t.endings) > 1 {
		oldest := t.endings[0]
		if t.ended[oldest.sid] == oldest.entry {
			delete(t.ended, oldest.sid)
		}
		t.endings[0], t.endings, t.weight = ending[T]{}, t.endings[1:], t.weight-oldest.weight
	}
}

func (t *table[T]) forget(sid uint64) {
	delete(t.open, sid)
	delete(t.ended, sid)
}

func (t *table[T]) openSIDs() []uint64 { return slices.Sorted(maps.Keys(t.open)) }

// frameOverhead stands for what a frame costs in memory besides its payload.
const frameOverhead = 128

func weigh(frames ...Frame) (weight int) {
	for i := range frames {
		weight += frameOverhead + len(frames[i].Payload)
	}
	return weight
}
