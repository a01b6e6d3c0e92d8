package graph

import "reflect"

// A Slot is a value that is computed from others. Its function should depend on
// nothing but what it reads. If the function fails or panics, the slot and its readers fail.
type Slot[T any] struct {
	value[T]
	computedAt uint64 // This is the clock when the slot last got its value.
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
	slot.canShare = kind != kindSlot && canShareMemory(reflect.TypeFor[T]())
	slot.compute = func(t *Tracker) (changed bool, err error) {
		v, err := compute(t)
		if err != nil || t.err != nil {
			return false, err
		}
		isMemoized := kind != kindSlot && slot.version != 0
		if isMemoized && slot.equalLocked(slot.current, v) && !slot.wasModifiedLocked(v) {
			return false, nil
		}
		slot.storeLocked(v)
		return true, nil
	}
	slot.handle = slot
	o := withDefaults(opts)
	slot.init(kind, &o)
	inScope(s, func(g *Graph) { g.addLocked(&slot.node, o.ID) })
	return slot
}

// wasModifiedLocked reports whether the slot's value, which v equals, may have been modified
// in place since readers got it. A value that is too large for a quick fingerprint is
// suspected only if a cell has been modified so, since memos pass large maps on untouched.
func (slot *Slot[T]) wasModifiedLocked(v T) bool {
	if !slot.canShare {
		return false
	}
	if slot.fingerprint.complete {
		return slot.fingerprintLocked(quickSteps) != slot.fingerprint
	}
	return slot.g.lastModified > slot.computedAt && slot.sharesLocked(slot.current, v)
}

func (slot *Slot[T]) storeLocked(v T) {
	if slot.g.undoable {
		slot.saveValueLocked()
	}
	slot.current = v
	slot.fingerprint = slot.fingerprintLocked(quickSteps)
	slot.computedAt = slot.g.clock
}

// saveValueLocked has the slot's value come back if the batch is undone.
func (slot *Slot[T]) saveValueLocked() {
	old := slot.current
	fingerprint := slot.fingerprint
	computedAt := slot.computedAt
	slot.g.onRollbackLocked(func() {
		slot.current = old
		slot.fingerprint = fingerprint
		slot.computedAt = computedAt
	})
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
