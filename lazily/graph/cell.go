package graph

import (
	"fmt"

	"github.com/triwire/triwire/lazily"
)

// A Cell is a value that is set, here or by a peer that may write it.
// A value that it has been given, or has returned, must not be modified.
type Cell[T any] struct {
	value[T]
	// What it had when the current batch began, if that has set it.
	before        T
	versionBefore uint64
}

// A pending cell is one that the current batch has set.
type pending interface{ conclude(keep bool) }

// NewCell adds a cell with the value v.
func NewCell[T any](s Scope, v T, opts *NodeOptions[T]) *Cell[T] {
	c := &Cell[T]{}
	s.Batch(func(b *Batch) {
		c.current, c.version = v, b.g.tick()
		t := c.init(b, kindCell, opts)
		c.write = func(payload []byte) error {
			if t.Decode == nil {
				return fmt.Errorf("a peer cannot set it: %w", lazily.ErrOpaque)
			}
			v, err := t.Decode(payload)
			if err == nil {
				c.set(v)
			}
			return err
		}
	})
	return c
}

// Set gives the cell the value v. One that is equal to the last changes nothing.
func (c *Cell[T]) Set(s Scope, v T) { c.in(s, func() { c.set(v) }) }

// Update sets the cell to what f makes of its value, with no other batch in between.
func (c *Cell[T]) Update(s Scope, f func(T) T) { c.in(s, func() { c.set(f(c.current)) }) }

func (c *Cell[T]) set(v T) {
	switch g := c.g; {
	case c.disposed:
		_ = g.report(c.id, unwrapped(c.err))
	case c.equal(c.current, v):
	case c.versionBefore == 0:
		c.before, c.versionBefore, g.written = c.current, c.version, append(g.written, c)
		c.assign(v, g.tick())
	case c.equal(c.before, v): // so what read it before the batch is still right
		c.assign(c.before, c.versionBefore)
	default:
		c.assign(v, g.tick())
	}
}

func (c *Cell[T]) assign(v T, version uint64) {
	c.current, c.version = v, version
	c.markDependents()
	c.touch()
}

func (c *Cell[T]) conclude(keep bool) {
	if !keep {
		c.assign(c.before, c.versionBefore)
	}
	c.before, c.versionBefore = *new(T), 0
}
