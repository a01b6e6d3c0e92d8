package graph

import (
	"fmt"

	"github.com/triwire/triwire/lazily"
)

// A Cell is a value that is set, here or by a peer that may write it.
// A value that it has been given, or has returned, must not be modified.
type Cell[T any] struct {
	value[T]

	// These are what the cell had when the current batch began. The version is 0
	// unless that batch has set the cell.
	before        T
	versionBefore uint64
}

// A writtenCell is a Cell of any type that the current batch has set.
type writtenCell interface {
	endWrite(commit bool)
}

// NewCell adds a cell with the value v.
func NewCell[T any](s Scope, v T, opts *NodeOptions[T]) *Cell[T] {
	c := &Cell[T]{}
	s.Batch(func(b *Batch) {
		c.current = v
		c.version = b.g.tickLocked()
		t := c.init(b, kindCell, opts)
		c.write = func(payload []byte) error {
			return c.setEncodedLocked(t, payload)
		}
	})
	return c
}

// Set gives the cell the value v. A value that is equal to the last changes nothing.
func (c *Cell[T]) Set(s Scope, v T) {
	c.inBatch(s, func() { c.setLocked(v) })
}

// Update sets the cell to what f makes of its value, with no other batch in between.
func (c *Cell[T]) Update(s Scope, f func(T) T) {
	c.inBatch(s, func() { c.setLocked(f(c.current)) })
}

// setEncodedLocked sets the cell to a value that a peer has written.
func (c *Cell[T]) setEncodedLocked(t *lazily.Type[T], payload []byte) error {
	if t.Decode == nil {
		return fmt.Errorf("a peer cannot set it: %w", lazily.ErrOpaque)
	}
	v, err := t.Decode(payload)
	if err != nil {
		return err
	}
	c.setLocked(v)
	return nil
}

func (c *Cell[T]) setLocked(v T) {
	g := c.g
	if c.disposed {
		_ = g.reportLocked(c.id, causeOf(c.err)) // Set has no result, so only OnError hears.
		return
	}
	if c.equal(c.current, v) {
		return
	}

	if c.versionBefore == 0 {
		c.before = c.current
		c.versionBefore = c.version
		g.written = append(g.written, c)
	} else if c.equal(c.before, v) {
		// With the old version back, what read the cell before the batch need not run again.
		c.assignLocked(c.before, c.versionBefore)
		return
	}
	c.assignLocked(v, g.tickLocked())
}

func (c *Cell[T]) assignLocked(v T, version uint64) {
	c.current = v
	c.version = version
	c.markDependents()
	c.touch()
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
