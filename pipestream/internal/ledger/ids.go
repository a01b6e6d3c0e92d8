package ledger

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// IDs lie on a circle of this many places, one of which, 0, is never assigned.
const modulus = wire.MaxID + 1

// MaxWindow is the largest window that a Ledger works with. It is far below
// half the circle, so that "before" is never in doubt.
const MaxWindow = 1 << 24

func nextID(last uint32) uint32 { return max(1, (last+1)%modulus) }

// distance is the number of steps forward from one ID to another.
func distance(from, to uint32) uint32 {
	return uint32((uint64(to) + modulus - uint64(from)) % modulus)
}

// isBefore is the draft's is_before, which is also true of equal IDs.
func isBefore(a, b uint32) bool { return distance(a, b) < modulus/2 }

// isBehind reports whether id has been passed by a cursor.
func isBehind(id, cursor uint32) bool { return id != cursor && isBefore(id, cursor) }

// fits reports whether id lies in the window that starts at cursor. The draft's
// own formula counts from the last ID assigned, which admits one too many and
// calls an empty window full.
func fits(cursor, id, window uint32) bool { return distance(cursor, id) < window }

// A window holds unresolved entities in the circular order of their IDs.
// They come and go near its ends, where that is cheap.
type window[T any] struct {
	slots []slot[T]
}

type slot[T any] struct {
	id     uint32
	entity *T
}

func (w *window[T]) len() int { return len(w.slots) }

// oldest and newest need a window that is not empty.
func (w *window[T]) oldest() slot[T] { return w.slots[0] }
func (w *window[T]) newest() slot[T] { return w.slots[len(w.slots)-1] }

func (w *window[T]) search(id uint32) (int, bool) {
	if len(w.slots) == 0 || isBehind(id, w.oldest().id) {
		return 0, false
	}
	first := w.oldest().id
	if i := distance(first, id); i < uint32(len(w.slots)) && w.slots[i].id == id { // as it is while there is no gap
		return int(i), true
	}
	return slices.BinarySearchFunc(w.slots, distance(first, id), func(s slot[T], d uint32) int {
		return cmp.Compare(distance(first, s.id), d)
	})
}

func (w *window[T]) get(id uint32) *T {
	if i, ok := w.search(id); ok {
		return w.slots[i].entity
	}
	return nil
}

func (w *window[T]) add(id uint32, entity *T) {
	i, _ := w.search(id)
	w.slots = slices.Insert(w.slots, i, slot[T]{id, entity})
}

func (w *window[T]) remove(id uint32) {
	if i, ok := w.search(id); ok {
		w.slots = deleteAt(w.slots, i)
	}
}

// all returns a copy, so that the caller may change the window as it goes.
func (w *window[T]) all() []*T {
	entities := make([]*T, len(w.slots))
	for i, s := range w.slots {
		entities[i] = s.entity
	}
	return entities
}

// anyUpTo reports whether an entity with an ID up to last matches.
func (w *window[T]) anyUpTo(last uint32, match func(*T) bool) bool {
	for _, s := range w.slots {
		if !isBefore(s.id, last) {
			break
		}
		if match(s.entity) {
			return true
		}
	}
	return false
}

// deleteAt removes s[i] by moving the shorter side.
func deleteAt[T any](s []T, i int) []T {
	if i >= len(s)/2 {
		return slices.Delete(s, i, i+1)
	}
	copy(s[1:], s[:i])
	clear(s[:1])
	return s[1:]
}
