package graph

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestIDStandsForOneNode(t *testing.T) {
	g := New(nil)
	order := NewCell(g, 1, &NodeOptions[int]{ID: 10})
	require.Zero(t, NewCell(g, 1, keyed("a/")).ID())
	require.Zero(t, NewCell(g, 1, &NodeOptions[int]{ID: 10}).ID())

	seen := 0
	effect := NewEffect(g, func(t *Tracker) error { seen = order.Read(t); return nil })
	require.EqualValues(t, 11, effect.ID())
	next := NewCell(g, 2, &NodeOptions[int]{ID: 11})
	require.EqualValues(t, 11, next.ID())
	require.EqualValues(t, maxSafeID, effect.ID())
	require.EqualValues(t, 12, NewCell(g, 0, nil).ID())

	order.Set(g, 5)
	require.Equal(t, 5, seen)
	effect.Dispose(g)
	require.Empty(t, g.Write(t.Context(), []lazily.Node{{ID: 11, Value: encoded(3)}}))
}

func TestEarlyFailureIsNotForGood(t *testing.T) {
	var heard []error
	g := hearing(&heard, 0)
	a, b := NewCell(g, 0, nil), NewCell(g, 0, nil)
	lazy := NewMemo(g, sum(0, b), nil)
	down, seen := true, -1
	NewEffect(g, func(t *Tracker) error {
		if down {
			return errors.New("down")
		}
		seen = a.Read(t) + lazy.Read(t)
		return nil
	})
	for i := range 50 {
		a.Set(g, -i)
	}
	require.Len(t, heard, 1, "a retry that fails alike is not reported")
	down = false
	a.Set(g, 1)
	require.Equal(t, 1, seen)

	// The failure leaves the memo out of date, and so deaf to b.
	down = true
	g.Batch(func(batch *Batch) { a.Set(batch, 2); b.Set(batch, 10) })
	down = false
	b.Set(g, 20)
	require.Equal(t, 22, seen)
}

func TestNodesThatGoOnFailingCostLittle(t *testing.T) {
	g := New(nil)
	x := NewCell(g, 0, nil)
	runs := 0
	for range 1000 {
		NewEffect(g, func(*Tracker) error { runs++; return errors.New("down") })
	}
	x.Set(g, 1)
	require.Equal(t, 2000, runs)
	x.Set(g, 2)
	require.Equal(t, 2000+retriesPerChange, runs)
}

func TestPanickedBatchLeavesNoTrace(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		w.batch(func(b *Batch) {
			for _, it := range w.items {
				w.get(b, it)
			}
		})
		before := w.g.Snapshot()
		saved := make([]item, len(w.items))
		for i, it := range w.items {
			saved[i] = *it
		}

		require.PanicsWithValue(w, "undo", func() {
			w.batch(func(b *Batch) {
				w.anything(b)
				w.anything(b)
				w.items = w.items[:len(saved)]
				for i, it := range w.items {
					*it = saved[i]
				}
				panic("undo")
			})
		})
		w.batch(func(b *Batch) {
			for _, it := range w.items {
				w.get(b, it)
			}
		})
		require.Equal(w, before.Nodes, w.g.Snapshot().Nodes)
	})
}

func TestPanicInANestedBatchUndoesOnlyThat(t *testing.T) {
	g := New(nil)
	a, b := NewCell(g, 1, nil), NewCell(g, 2, nil)
	c := must(NewCollection[int](g, []string{"c"}, nil))
	total := NewSum(g, c, itself, nil)
	require.NoError(t, c.Set(g, "x", 5))
	deltas := record(t, g)

	g.Batch(func(outer *Batch) {
		a.Set(outer, 10)
		must(0, c.Set(outer, "x", 6))
		for _, s := range []Scope{outer, g} {
			require.PanicsWithValue(t, "inner", func() {
				s.Batch(func(inner *Batch) {
					a.Set(inner, 1)
					a.Set(inner, 11)
					b.Set(inner, 12)
					must(0, c.Set(inner, "x", 7))
					must(0, c.Set(inner, "y", 8))
					require.Equal(t, 15, must(total.Get(inner)))
					b.Dispose(inner)
					panic("inner")
				})
			})
		}
	})
	require.Equal(t, "CellSet 1=10, CellSet 4=6, SlotValue 3=6, ; ", deltas())
}

// changes returns a cell of v, and what gives the number of changes that readers have seen.
func changes[T any](g *Graph, v T, opts *NodeOptions[T]) (*Cell[T], func() int) {
	cell, runs := NewCell(g, v, opts), 0
	NewEffect(g, func(t *Tracker) error { cell.Read(t); runs++; return nil })
	return cell, func() int { return runs - 1 }
}

func TestNaNEqualsNaN(t *testing.T) {
	type loop struct {
		next, other *loop
		v           float32
	}
	g := New(nil)
	for _, build := range []func(float64) any{
		func(f float64) any { return f },
		func(f float64) any { return complex(1, f) },
		func(f float64) any { return map[string][]float64{"a": {1, f}} },
		func(f float64) any { l := &loop{v: float32(f)}; l.next, l.other = l, l; return l },
	} {
		cell, count := changes(g, build(math.NaN()), nil)
		cell.Set(g, build(math.NaN()))
		require.Zero(t, count())
		cell.Set(g, build(1))
		require.Equal(t, 1, count())
	}
}

func TestValueModifiedInPlaceIsAChange(t *testing.T) {
	g := New(nil)
	for _, size := range []int{1, 10 * quickSteps} {
		start := map[string]int{}
		for i := range size {
			start[fmt.Sprint(i)] = i
		}
		cell, count := changes(g, start, nil)
		cell.Set(g, maps.Clone(start))
		require.Zero(t, count())

		cell.Update(g, func(m map[string]int) map[string]int { m["0"]++; return m })
		require.Equal(t, 1, count())
		cell.Update(g, itself)
		require.Equal(t, 1, count())
		m := must(cell.Get(g))
		delete(m, "0")
		cell.Set(g, m)
		require.Equal(t, 2, count())
		require.Panics(t, func() { cell.Update(g, func(m map[string]int) map[string]int { m["x"] = 1; panic("half way") }) })
		require.Equal(t, 3, count())
	}

	type order struct{ Qty int }
	cell, count := changes(g, &order{}, &NodeOptions[*order]{Type: lazily.JSONType[*order]()})
	cell.Update(g, itself)
	cell.Update(g, func(o *order) *order { o.Qty++; return o })
	require.Equal(t, 1, count())
}

func TestErrorNamesKeyAndPlace(t *testing.T) {
	g := New(nil)
	var m map[string]int
	_, err := NewSlot(g, func(*Tracker) (int, error) { m["a"] = 1; return 0, nil }, keyed("a/total")).Get(g)
	require.Regexp(t, `^graph: node 1 "a/total": panic: assignment to entry in nil map, at recovery_test.go:\d+$`, err.Error())
}
