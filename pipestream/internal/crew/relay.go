package crew

import "sync/atomic"

// Relay calls next until that returns false, and handle with each item. It returns at once.
//
// One goroutine at a time calls next, and goes on to handle what it got, while a relief is
// called to take its place. If it is back first it carries on, so a run of short items
// stays on one goroutine, and yet an item that blocks holds up no other.
func Relay[T any](c *Crew, next func() (T, bool), handle func(T)) {
	var manned, reliefCalled atomic.Bool
	var relieve func()
	relieve = func() {
		reliefCalled.Store(false)
		for !manned.Swap(true) {
			item, ok := next()
			if !ok {
				return
			}
			if manned.Store(false); !reliefCalled.Swap(true) {
				c.Go(relieve)
			}
			handle(item)
		}
	}
	c.Go(relieve)
}
