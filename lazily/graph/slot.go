package graph

// A Slot is a value that is computed from others. Its function should depend on
// nothing but what it reads. If that fails or panics, so do the slot's readers.
type Slot[T any] struct{ value[T] }

// NewSlot adds a slot that computes when it is read, if what it depends on has changed.
//
// A replica cannot ask for a value. So while the graph is published, a slot that is
// not opaque computes at the end of the batch, unless it is [NodeOptions.OnDemand].
func NewSlot[T any](s Scope, compute func(t *Tracker) (T, error), opts *NodeOptions[T]) *Slot[T] {
	return newSlot(s, kindSlot, compute, opts)
}

// NewMemo adds a slot whose dependents do not compute again if its value comes out
// equal. While the graph is published, it computes at the end of the batch.
func NewMemo[T any](s Scope, compute func(t *Tracker) (T, error), opts *NodeOptions[T]) *Slot[T] {
	return newSlot(s, kindMemo, compute, opts)
}

// NewSignal adds a memo that always computes at the end of the batch, read or not.
func NewSignal[T any](s Scope, compute func(t *Tracker) (T, error), opts *NodeOptions[T]) *Slot[T] {
	return newSlot(s, kindSignal, compute, opts)
}

func newSlot[T any](s Scope, kind kind, compute func(t *Tracker) (T, error), opts *NodeOptions[T]) *Slot[T] {
	slot := &Slot[T]{}
	slot.compute = func(t *Tracker) (changed bool, _ error) {
		v, err := compute(t)
		if err != nil || t.err != nil || kind != kindSlot && slot.version != 0 && slot.equal(slot.current, v) {
			return false, err
		}
		slot.current = v
		return true, nil
	}
	slot.init(s, kind, opts)
	return slot
}

// MakeLazy turns a signal into a memo. It does nothing to any other slot.
func (slot *Slot[T]) MakeLazy(s Scope) {
	slot.in(s, func() { slot.kind = min(slot.kind, kindMemo) })
}

// An Effect runs at the end of the batch that made it, and of each that changes what
// it read. It is never published, and has an ID only for errors and grants to name.
type Effect struct{ node }

// NewEffect adds an effect. run holds the graph's lock: see [Tracker.After].
// If it fails, [Options.OnError] is told, and it runs again at the next change.
func NewEffect(s Scope, run func(t *Tracker) error) *Effect {
	e := &Effect{node{kind: kindEffect, compute: func(t *Tracker) (bool, error) { return false, run(t) }}}
	s.Batch(func(b *Batch) { b.g.add(&e.node, 0) })
	return e
}
