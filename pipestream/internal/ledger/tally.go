package ledger

import (
	"slices"
	"sort"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A tally records final statuses by ID, as runs in numeric order. A million
// children that all completed take one run.
type tally struct {
	runs []run
}

// A run is the IDs from first to last, inclusive, which all have one status.
type run struct {
	first, last uint32
	stat        wire.Stat
}

// runSize is what a run takes in memory.
const runSize = 12

func (r run) len() uint64 { return uint64(r.last-r.first) + 1 }

// search returns the index of the run that has id, or else the index at which
// a run for id belongs.
func (t *tally) search(id uint32) (i int, found bool) {
	return slices.BinarySearchFunc(t.runs, id, func(r run, id uint32) int {
		switch {
		case r.last < id:
			return -1
		case r.first > id:
			return 1
		}
		return 0
	})
}

func (t *tally) get(id uint32) (wire.Stat, bool) {
	if i, ok := t.search(id); ok {
		return t.runs[i].stat, true
	}
	return 0, false
}

func (t *tally) has(id uint32) bool {
	_, ok := t.search(id)
	return ok
}

// add records the status of an ID. An ID that has a status already keeps it.
func (t *tally) add(id uint32, stat wire.Stat) {
	i, found := t.search(id)
	if found {
		return
	}

	joinsLeft := i > 0 && t.runs[i-1].last == id-1 && t.runs[i-1].stat == stat
	joinsRight := i < len(t.runs) && t.runs[i].first == id+1 && t.runs[i].stat == stat
	switch {
	case joinsLeft && joinsRight:
		t.runs[i-1].last = t.runs[i].last
		t.runs = deleteAt(t.runs, i)
	case joinsLeft:
		t.runs[i-1].last = id
	case joinsRight:
		t.runs[i].first = id
	default:
		t.runs = slices.Insert(t.runs, i, run{first: id, last: id, stat: stat})
	}
}

// forget drops the IDs behind a cursor.
func (t *tally) forget(cursor uint32) {
	i, found := t.search(cursor)
	if found {
		t.runs[i].first = cursor
	}

	// On either side of the cursor, the runs that are behind it come last: just below it, and before the wrap.
	t.runs = t.runs[:i+firstBehind(t.runs[i:], cursor)]
	from := firstBehind(t.runs[:i], cursor)
	t.runs = deleteRange(t.runs, from, i)
}

// firstBehind returns the index from which runs are behind a cursor. They must all be on one side of it.
func firstBehind(runs []run, cursor uint32) int {
	return sort.Search(len(runs), func(i int) bool { return isBehind(runs[i].last, cursor) })
}
