// Package fifo has a queue and a lock that are first in, first out.
package fifo

import "iter"

// keepSize is the most items that an empty Queue keeps room for.
const keepSize = 1024

// A Queue is a ring that grows as needed. Its zero value is empty. It is not safe for concurrent use.
type Queue[T any] struct {
	ring []T // Its length is 0 or a power of two.
	head int
	len  int
}

// Len returns the number of items.
func (q *Queue[T]) Len() int { return q.len }

// At returns the item that has i others before it.
func (q *Queue[T]) At(i int) T {
	if i < 0 || i >= q.len {
		panic("fifo: index out of range")
	}
	return q.ring[q.index(i)]
}

// Push adds an item at the back.
func (q *Queue[T]) Push(item T) {
	if q.len == len(q.ring) {
		q.grow()
	}
	q.ring[q.index(q.len)] = item
	q.len++
}

// Pop removes and returns the oldest item. The Queue must not be empty.
func (q *Queue[T]) Pop() T {
	item := q.At(0)
	var zero T
	q.ring[q.head] = zero
	q.head = q.index(1)
	q.len--
	if q.len == 0 && len(q.ring) > keepSize {
		*q = Queue[T]{}
	}
	return item
}

// All iterates over the items, oldest first. The Queue must not change meanwhile.
func (q *Queue[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) {
		for i := range q.len {
			if !yield(q.At(i)) {
				return
			}
		}
	}
}

func (q *Queue[T]) index(i int) int { return (q.head + i) & (len(q.ring) - 1) }

// grow doubles a ring that is full.
func (q *Queue[T]) grow() {
	ring := make([]T, max(2*len(q.ring), 2))
	n := copy(ring, q.ring[q.head:])
	copy(ring[n:], q.ring[:q.head])
	q.ring = ring
	q.head = 0
}
