package ledger

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A tally records final statuses by ID, as runs in numeric order. A million
// children that all completed take one run.
type tally struct {
	runs []run
}

type run struct {
	first, last uint32
	stat        wire.Stat
}

func (t *tally) search(id uint32) (int, bool) {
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

func (t *tally) add(id uint32, stat wire.Stat) {
	i, found := t.search(id)
	joinsLeft := i > 0 && t.runs[i-1].last == id-1 && t.runs[i-1].stat == stat
	joinsRight := i < len(t.runs) && t.runs[i].first == id+1 && t.runs[i].stat == stat
	switch {
	case found:
	case joinsLeft && joinsRight:
		t.runs[i-1].last = t.runs[i].last
		t.runs = deleteAt(t.runs, i)
	case joinsLeft:
		t.runs[i-1].last = id
	case joinsRight:
		t.runs[i].first = id
	default:
		t.runs = slices.Insert(t.runs, i, run{id, id, stat})
	}
}

// forget drops the IDs behind a cursor.
func (t *tally) forget(cursor uint32) {
	if i, ok := t.search(cursor); ok {
		t.runs[i].first = cursor
	}
	t.runs = slices.DeleteFunc(t.runs, func(r run) bool { return isBehind(r.last, cursor) })
}

// digest sums up the tally as section 9.4 of the draft says.
func (t *tally) digest(scope uint16) wire.Digest {
	d := wire.Digest{Scope: scope}
	var tree merkle
	for _, r := range t.runs {
		n := uint64(r.last-r.first) + 1
		switch d.Processed += n; r.stat {
		case wire.Complete:
			d.Succeeded += n
		case wire.Failed, wire.Abandoned:
			d.Failed += n
		case wire.Deferred:
			d.Deferred += n
		}
		for id := r.first; id <= r.last; id++ {
			tree.add(id, r.stat)
		}
	}
	d.Root = tree.root()
	return d
}

// A merkle computes a root from leaves in order, keeping only the roots of its
// full subtrees. Joining those from the right gives the same tree as promoting
// each level's odd node.
type merkle struct {
	peaks  [][sha256.Size]byte
	leaves uint64
}

func (m *merkle) add(id uint32, stat wire.Stat) {
	leaf := [5]byte{4: byte(stat)}
	binary.BigEndian.PutUint32(leaf[:], id)
	m.peaks = append(m.peaks, sha256.Sum256(leaf[:]))
	m.leaves++
	for n := m.leaves; n%2 == 0; n /= 2 {
		m.join()
	}
}

func (m *merkle) join() {
	n := len(m.peaks)
	var pair [2 * sha256.Size]byte
	copy(pair[:], m.peaks[n-2][:])
	copy(pair[sha256.Size:], m.peaks[n-1][:])
	m.peaks = append(m.peaks[:n-2], sha256.Sum256(pair[:]))
}

func (m *merkle) root() [sha256.Size]byte {
	if len(m.peaks) == 0 {
		return sha256.Sum256(nil)
	}
	for len(m.peaks) > 1 {
		m.join()
	}
	return m.peaks[0]
}
