// Package clock lets a handler stop its timeouts while it only waits for its turn.
package clock

import (
	"context"
	"sync"
)

// A Clock measures a timeout. It stands still while it has had more calls of Pause than
// of Resume, which may come in either order.
type Clock interface {
	Pause()
	Resume()
}

// Key is the context key of the innermost Clock.
type Key struct{}

// From returns the innermost Clock of ctx, or nil.
func From(ctx context.Context) Clock {
	c, _ := ctx.Value(Key{}).(Clock)
	return c
}

// Pause stops the clocks of ctx until resume is first called. One that is shared by
// several lines of work, as [Fork] makes them, stops only while they all wait.
func Pause(ctx context.Context) (resume func()) {
	c := From(ctx)
	if c == nil {
		return func() {}
	}
	c.Pause()
	return sync.OnceFunc(c.Resume)
}

// Fork returns the context of one more line of work, which lasts until end is called.
func Fork(ctx context.Context) (_ context.Context, end func()) {
	outer := From(ctx)
	if outer == nil {
		return ctx, func() {}
	}
	outer.Resume()
	b := &branch{outer: outer}
	return context.WithValue(ctx, Key{}, b), func() {
		b.end()
		outer.Pause()
	}
}

// A branch is a Clock inside another, for which it counts as one pause however many it has itself.
type branch struct {
	outer Clock // may be nil
	// onChange, if set, is told under the mutex when the branch stops or goes on.
	onChange func(paused bool)

	mu     sync.Mutex // guards the fields below, and is taken before that of outer
	pauses int
	ended  bool
}

func (b *branch) Pause()  { b.add(+1) }
func (b *branch) Resume() { b.add(-1) }

func (b *branch) add(delta int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended {
		return
	}
	wasPaused := b.pauses > 0
	b.pauses += delta
	paused := b.pauses > 0
	if paused == wasPaused {
		return
	}

	if b.onChange != nil {
		b.onChange(paused)
	}
	if b.outer == nil {
		return
	}
	if paused {
		b.outer.Pause()
	} else {
		b.outer.Resume()
	}
}

// end keeps work that outlasts the branch from stopping the outer Clock.
func (b *branch) end() {
	b.mu.Lock()
	defer b.mu.Unlock()
	holdsOuter := !b.ended && b.pauses > 0 && b.outer != nil
	if holdsOuter {
		b.outer.Resume()
	}
	b.ended = true
}
