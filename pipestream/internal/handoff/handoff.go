// Package handoff runs an accept loop in which the goroutine that accepts an item also
// handles it. That is the leader/followers pattern. For a small entity, waking a new
// goroutine and growing its stack costs more than hashing the payload.
package handoff

import "sync/atomic"

// Start calls accept until that returns false, and handle with each item. It returns at once.
//
// One goroutine at a time calls accept. It goes on to handle what it got, and starts another to take
// its place. If it is back first, it carries on and the other ends. So a run of short items
// stays on one goroutine, and yet an item that blocks holds up no other.
func Start[T any](accept func() (T, bool), handle func(T)) {
	l := &loop[T]{accept: accept, handle: handle}
	go l.run()
}

type loop[T any] struct {
	accept func() (T, bool)
	handle func(T)

	accepting atomic.Bool // a goroutine is in accept, or accept has returned false
	starting  atomic.Bool // a goroutine has been started, and has yet to run
}

// run accepts and handles items, until it finds that another goroutine is accepting.
func (l *loop[T]) run() {
	l.starting.Store(false)
	for l.accepting.CompareAndSwap(false, true) {
		item, ok := l.accept()
		if !ok {
			return
		}
		l.accepting.Store(false)
		if l.starting.CompareAndSwap(false, true) {
			go l.run()
		}
		l.handle(item)
	}
}
