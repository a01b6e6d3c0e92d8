package graph

import (
	"context"
	"fmt"
	"reflect"

	"github.com/triwire/triwire/lazily"
)

// A Cell is a value that is set, here or by a peer that may write it.
//
// Others may be reading a value that it has been given, or has returned, so change a copy.
// A map or a slice that is modified in place and then set does count as a change, but
// a batch that panics cannot undo that.
type Cell[T any] struct {
	value[T]

	// These are what the cell had when the current batch began. The version is 0
	// unless that batch has set the cell.
	before        T
	versionBefore uint64
}

// jsonTag is the tag of [lazily.JSONType].
const jsonTag = "json"

// A writtenCell is a Cell of any type that the current batch has set.
type writtenCell interface {
	endWrite(commit bool)
}

// NewCell adds a cell with the value v.
func NewCell[T any](s Scope, v T, opts *NodeOptions[T]) *Cell[T] {
	o := withDefaults(opts)
	c := newCell(&o, canShareMemory(reflect.TypeFor[T]()))
	inScope(s, func(g *Graph) {
		g.addLocked(&c.node, o.ID)
		c.startLocked(v)
	})
	return c
}

// newCell returns a cell that has neither a graph nor a value.
func newCell[T any](o *NodeOptions[T], canShare bool) *Cell[T] {
	c := new(Cell[T])
	c.canShare = canShare
	c.handle = c
	c.init(kindCell, o)
	t := o.Type
	check := o.Check
	c.write = func(ctx context.Context, payload []byte) error { return c.setEncodedLocked(ctx, t, check, payload) }
	return c
}

// startLocked gives the cell its first value.
func (c *Cell[T]) startLocked(v T) {
	c.current = v
	c.version = c.g.tickLocked()
	c.fingerprint = c.fingerprintLocked(quickSteps)
}

// Set gives the cell the value v. A value that is equal to the last changes nothing.
func (c *Cell[T]) Set(s Scope, v T) {
	c.inBatch(s, func() { c.setLocked(v) })
}

// Update sets the cell to what f makes of its value, with no other batch in between.
func (c *Cell[T]) Update(s Scope, f func(T) T) {
	c.inBatch(s, func() { c.updateLocked(f) })
}

func (c *Cell[T]) updateLocked(f func(T) T) {
	// If f modifies the value and then panics, readers still have to see what the cell holds.
	returned := false
	defer func() {
		if !returned && !c.disposed && c.wasModifiedLocked(c.current) {
			c.setModifiedLocked(c.current)
		}
	}()

	// f may use the graph before it panics.
	var v T
	_ = c.g.tryLocked(func() error {
		v = f(c.current)
		return nil
	})
	returned = true
	c.setLocked(v)
}

// setEncodedLocked sets the cell to a value that a peer has written.
func (c *Cell[T]) setEncodedLocked(
	ctx context.Context, t *lazily.Type[T], check func(context.Context, T, T) error, payload []byte,
) error {
	if t.Decode == nil {
		return fmt.Errorf("a peer cannot set it: %w", lazily.ErrOpaque)
	}
	v, err := t.Decode(payload)
	if err != nil {
		return err
	}
	if check != nil {
		if err := check(ctx, c.current, v); err != nil {
			return err
		}
	}
	if c.disposed {
		return lazily.ErrNotFound // Decode or Check has disposed of the cell.
	}
	c.setLocked(v)
	return nil
}

func (c *Cell[T]) setLocked(v T) {
	if c.disposed {
		_ = c.report(causeOf(c.err)) // Set has no result, so only OnError hears.
		return
	}
	if c.equalLocked(c.current, v) {
		if c.wasModifiedLocked(v) {
			c.setModifiedLocked(v)
		}
		return
	}

	if c.g.savepoints > 0 {
		c.saveValueLocked()
	}
	if c.versionBefore != 0 && c.equalLocked(c.before, v) {
		// With the old version back, what read the cell before the batch need not run again.
		c.assignLocked(c.before, c.versionBefore)
		return
	}
	c.beginWriteLocked()
	c.assignLocked(v, c.g.tickLocked())
}

// saveValueLocked has the cell's value come back if a part of the batch is undone.
func (c *Cell[T]) saveValueLocked() {
	v := c.current
	version := c.version
	c.g.onRollbackLocked(func() { c.assignLocked(v, version) })
}

// beginWriteLocked notes what the cell had before the batch, unless that is done.
func (c *Cell[T]) beginWriteLocked() {
	if c.versionBefore != 0 {
		return
	}
	c.before = c.current
	c.versionBefore = c.version
	c.g.written = append(c.g.written, c)
}

// setModifiedLocked sets the cell to v, once wasModifiedLocked has returned true. The
// value that readers had is gone, so they have to run even if the batch is undone.
func (c *Cell[T]) setModifiedLocked(v T) {
	thorough := c.fingerprint
	c.g.lastModified = c.g.tickLocked()
	c.beginWriteLocked()
	c.versionBefore = c.g.tickLocked()
	c.assignLocked(v, c.g.tickLocked())
	if !c.fingerprint.complete {
		c.fingerprint = thorough
	}
}

// wasModifiedLocked reports whether the cell's value, which v equals, may have been
// modified since the cell got it.
func (c *Cell[T]) wasModifiedLocked(v T) bool {
	if !c.canShare {
		return false
	}
	was := c.fingerprint
	if !was.complete && !c.sharesLocked(c.current, v) {
		return false
	}
	c.fingerprint = c.fingerprintLocked(thoroughSteps)
	return !was.complete || c.fingerprint != was
}

func (c *Cell[T]) assignLocked(v T, version uint64) {
	c.current = v
	c.version = version
	c.fingerprint = c.fingerprintLocked(quickSteps)
	c.g.changed = true
	c.markDependents()
	c.touch()
	if c.owner != nil && !c.disposed {
		c.owner.cellChanged()
	}
}

// endWrite keeps or undoes what the batch has set. g.mu must be held.
func (c *Cell[T]) endWrite(commit bool) {
	if !commit {
		c.assignLocked(c.before, c.versionBefore)
	}
	var zero T
	c.before = zero
	c.versionBefore = 0
}
