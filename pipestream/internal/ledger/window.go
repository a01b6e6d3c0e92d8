package ledger

import (
	"cmp"
	"slices"
)

// A window holds unresolved entities in the circular order of their IDs.
// Most come and go near its ends, where adding and removing are cheap.
type window[T any] struct {
	slots []slot[T]
}

type slot[T any] struct {
	id     uint32
	entity *T
}

func (w *window[T]) len() int { return len(w.slots) }

// oldest returns the first slot. The window must not be empty.
func (w *window[T]) oldest() slot[T] { return w.slots[0] }

// newest returns the last slot. The window must not be empty.
func (w *window[T]) newest() slot[T] { return w.slots[len(w.slots)-1] }

// search returns the index that id has or would have, and whether id is there.
func (w *window[T]) search(id uint32) (int, bool) {
	if len(w.slots) == 0 || isBehind(id, w.oldest().id) {
		return 0, false
	}
	first := w.oldest().id
	offset := distance(first, id)

	// While the IDs have no gap, an ID's offset is its index.
	if offset < uint32(len(w.slots)) && w.slots[offset].id == id {
		return int(offset), true
	}
	return slices.BinarySearchFunc(w.slots, offset, func(s slot[T], offset uint32) int {
		return cmp.Compare(distance(first, s.id), offset)
	})
}

// get returns the entity with that ID, or nil.
func (w *window[T]) get(id uint32) *T {
	if i, ok := w.search(id); ok {
		return w.slots[i].entity
	}
	return nil
}

// add enters an entity under an ID that the window does not have.
func (w *window[T]) add(id uint32, entity *T) {
	i, _ := w.search(id)
	w.slots = slices.Insert(w.slots, i, slot[T]{id: id, entity: entity})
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

// lastUpTo returns the newest entity that matches and has an ID up to last, or nil.
func (w *window[T]) lastUpTo(last uint32, match func(*T) bool) *T {
	end, found := w.search(last)
	if found {
		end++
	}
	for _, s := range slices.Backward(w.slots[:end]) {
		if match(s.entity) {
			return s.entity
		}
	}
	return nil
}
