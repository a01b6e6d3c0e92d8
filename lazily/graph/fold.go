package graph

import (
	"maps"
	"slices"
)

// NewFold adds a signal that combines what of makes of each entry of c. It is the zero A
// while c is empty. A change to one entry costs one call of of, or two, and about log n
// calls of combine.
//
// Entries are combined in pairs, in no set order. So combine has to be associative and
// commutative, as a sum, a count, min and max are, and must not modify its arguments.
// Both functions should depend on their arguments alone.
func NewFold[T, A any](s Scope, c *Collection[T], of func(T) A, combine func(a, b A) A, opts *NodeOptions[A]) *Slot[A] {
	f := &fold[T, A]{collection: c, of: of, combine: combine}
	return NewSignal(s, f.compute, opts)
}

// NewSum is [NewFold] with +. Nothing is ever subtracted, so a sum of floats does not
// drift, and keeps no trace of a huge value, an infinity or a NaN that has gone.
func NewSum[T any, A number](s Scope, c *Collection[T], of func(T) A, opts *NodeOptions[A]) *Slot[A] {
	return NewFold(s, c, of, func(a, b A) A { return a + b }, opts)
}

type number interface {
	~int | ~int8 | ~int16 | ~int32 | ~int64 | ~uint | ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~float32 | ~float64
}

// A fold is a binary tree over the entries of a collection. g.mu guards it.
type fold[T, A any] struct {
	collection *Collection[T]
	of         func(T) A
	combine    func(a, b A) A

	// The first level has a value for each entry, and each next one for each pair of the last.
	levels [][]A
	dirty  dirtySet
}

// A dirtySet has the indexes of the entries that have changed since a fold last succeeded.
type dirtySet struct {
	reader  *node // This is the fold's node, or nil while the collection does not know of it.
	indexes map[int]struct{}
}

func (d *dirtySet) add(index int) {
	if d.indexes == nil {
		d.indexes = make(map[int]struct{})
	}
	d.indexes[index] = struct{}{}
}

// detachIfDisposed reports whether the fold has been disposed of. If a panic undoes that,
// the fold starts afresh.
func (d *dirtySet) detachIfDisposed() bool {
	if !d.reader.disposed {
		return false
	}
	*d = dirtySet{}
	return true
}

func (f *fold[T, A]) compute(t *Tracker) (total A, _ error) {
	c := f.collection
	c.readContents(t)
	if f.dirty.reader == nil {
		f.dirty.reader = t.node
		c.folds = append(c.folds, &f.dirty)
		for i := range c.entries {
			f.dirty.add(i)
		}
	}

	f.update(slices.Sorted(maps.Keys(f.dirty.indexes)))
	f.dirty.indexes = nil // After a panic they stay, for the next run.

	if top := f.levels[len(f.levels)-1]; len(top) > 0 {
		total = top[0]
	}
	return total, nil
}

// update computes the values above the indexes dirty again. Those are in order, and
// include the ones that the collection has lost.
func (f *fold[T, A]) update(dirty []int) {
	size := len(f.collection.entries)
	for level := 0; ; level++ {
		f.resize(level, size)
		for _, i := range dirty {
			if i < size {
				f.levels[level][i] = f.valueAt(level, i)
			}
		}
		if size <= 1 {
			f.levels = slices.Delete(f.levels, level+1, len(f.levels))
			return
		}

		size = (size + 1) / 2
		for i := range dirty {
			dirty[i] /= 2
		}
		dirty = slices.Compact(dirty)
	}
}

func (f *fold[T, A]) resize(level, size int) {
	if level == len(f.levels) {
		f.levels = append(f.levels, nil)
	}
	values := f.levels[level]
	if size < len(values) {
		f.levels[level] = slices.Delete(values, size, len(values))
	} else {
		f.levels[level] = append(values, make([]A, size-len(values))...)
	}
}

func (f *fold[T, A]) valueAt(level, i int) A {
	if level == 0 {
		return f.of(f.collection.entries[i].cell.current)
	}
	below := f.levels[level-1]
	left, right := 2*i, 2*i+1
	if right == len(below) {
		return below[left]
	}
	return f.combine(below[left], below[right])
}
