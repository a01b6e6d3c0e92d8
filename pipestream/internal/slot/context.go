// Package slot has the places that bound how many handlers run at once: the
// [Limit] that a server's connections share, and the means by which a handler that
// only waits gives up its place meanwhile.
package slot

import "context"

// A Holder is one call of a handler. It counts the call's goroutines that are at
// work, from 1 at its start, and keeps the call's slot while there are any.
type Holder interface {
	// Enter counts the calling goroutine, and waits for the slots that this needs. One that is counted
	// must not call it for another, since it might hold the very slot that it waits for.
	// Enter counts even if it fails, which it does only once ctx has ended.
	Enter(ctx context.Context) error
	// Leave counts one less.
	Leave()
}

// Key is the context key of the current Holder.
type Key struct{}

// From returns the Holder of the handler that was given ctx. Where there is none, as
// in a test or behind a gateway, it returns one that does nothing.
func From(ctx context.Context) Holder {
	if holder, ok := ctx.Value(Key{}).(Holder); ok {
		return holder
	}
	return noHolder{}
}

type noHolder struct{}

func (noHolder) Enter(context.Context) error { return nil }
func (noHolder) Leave()                      {}

// Idle calls wait, and does not count the calling goroutine as being at work meanwhile.
// After an error ctx has ended, and the handler may lack its slot, so it has to return.
func Idle(ctx context.Context, wait func()) error {
	holder := From(ctx)
	holder.Leave()
	wait()
	return holder.Enter(ctx)
}
