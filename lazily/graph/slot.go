package graph

// A Slot is a value that is computed from others. Its function should depend on
// nothing but what it reads. If the function fails or panics, the slot and its readers fail.
type Slot[T any] struct {
	value[T]
}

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
	slot.compute = func(t *Tracker) (changed bool, err error) {
		v, err := compute(t)
		if err != nil || t.err != nil {
			return false, err
		}
		isMemoized := kind != kindSlot && slot.version != 0
		if isMemoized && slot.equalLocked(slot.current, v) {
			return false, nil
		}
		if slot.g.undoable {
			old := slot.current
			slot.g.onRollbackLocked(func() { slot.current = old })
		}
		slot.current = v
		return true, nil
	}
	slot.handle = slot
	o := withDefaults(opts)
	slot.init(kind, &o)
	inScope(s, func(g *Graph) { g.addLocked(&slot.node, o.ID) })
	return slot
}

// MakeLazy turns a signal into a memo. It does nothing to any other slot.
func (slot *Slot[T]) MakeLazy(s Scope) {
	slot.inBatch(s, func() {
		if slot.kind == kindSignal {
			slot.kind = kindMemo
			slot.g.onRollbackLocked(func() { slot.kind = kindSignal })
		}
	})
}
