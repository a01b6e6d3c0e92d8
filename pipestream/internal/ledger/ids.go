package ledger

import (
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// modulus is the number of places on the circle of IDs. One of them, 0, is never assigned.
const modulus = wire.MaxID + 1

// MaxWindow is the largest window that a Ledger works with. It is far below
// half the circle, so that "before" is never in doubt.
const MaxWindow = 1 << 24

// nextID returns the ID that follows last on the circle, skipping 0.
func nextID(last uint32) uint32 {
	return max(1, (last+1)%modulus)
}

// distance returns the number of steps forward from one ID to another.
func distance(from, to uint32) uint32 {
	return uint32((uint64(to) + modulus - uint64(from)) % modulus)
}

// isBefore is the draft's is_before, which is also true of equal IDs.
func isBefore(a, b uint32) bool {
	return distance(a, b) < modulus/2
}

// isBehind reports whether id has been passed by a cursor.
func isBehind(id, cursor uint32) bool {
	return id != cursor && isBefore(id, cursor)
}

// fits reports whether id lies in the window that starts at cursor. The draft's
// own formula counts from the last ID assigned, which admits one too many and
// calls an empty window full.
func fits(cursor, id, window uint32) bool {
	return distance(cursor, id) < window
}

// An entity is an *In or an *Out.
type entity interface {
	comparable
	id() uint32
}

func (o *Out) id() uint32 { return o.ID }
func (e *In) id() uint32  { return e.ID }

// CompareIDs orders entities of one scope as their originator sent them.
func CompareIDs[E entity](a, b E) int {
	switch {
	case a.id() == b.id():
		return 0
	case isBefore(a.id(), b.id()):
		return -1
	default:
		return 1
	}
}

// sortByID sorts entities of one scope in place, and returns them.
func sortByID[E entity](list []E) []E {
	slices.SortFunc(list, CompareIDs)
	return list
}
