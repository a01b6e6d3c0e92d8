package ledger

import "container/heap"

// A heapEntry is embedded in its owner, so that entering a heap allocates nothing.
// The zero value is in no heap.
type heapEntry[T any] struct {
	key   uint64
	place int // its index plus 1, or 0
	owner T
}

// A minHeap has the entry with the lowest key first. Any entry can be removed.
type minHeap[T any] struct {
	entries heapEntries[T]
}

func (h *minHeap[T]) len() int { return len(h.entries) }

// first returns the entry with the lowest key. The heap must not be empty.
func (h *minHeap[T]) first() *heapEntry[T] { return h.entries[0] }

// set enters e, or moves it if it is in the heap already.
func (h *minHeap[T]) set(e *heapEntry[T], key uint64, owner T) {
	e.key = key
	e.owner = owner
	if e.place == 0 {
		heap.Push(&h.entries, e)
	} else {
		heap.Fix(&h.entries, e.place-1)
	}
}

// remove takes e out. It must be in this heap, or in none.
func (h *minHeap[T]) remove(e *heapEntry[T]) {
	if e.place != 0 {
		heap.Remove(&h.entries, e.place-1)
	}
}

// heapEntries implements heap.Interface.
type heapEntries[T any] []*heapEntry[T]

func (h heapEntries[T]) Len() int           { return len(h) }
func (h heapEntries[T]) Less(i, j int) bool { return h[i].key < h[j].key }

func (h heapEntries[T]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place = i + 1
	h[j].place = j + 1
}

func (h *heapEntries[T]) Push(item any) {
	e := item.(*heapEntry[T])
	*h = append(*h, e)
	e.place = len(*h)
}

func (h *heapEntries[T]) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	e.place = 0
	return e
}
