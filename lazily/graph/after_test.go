package graph

import (
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// afterEach adds an effect that has f called with each value of x.
func afterEach(s Scope, x *Cell[int], f func(int)) *Effect {
	return NewEffect(s, func(t *Tracker) error {
		v := x.Read(t)
		t.After(func() { f(v) })
		return nil
	})
}

func hearing(heard *[]error, maxFeedback int) *Graph {
	return New(&Options{MaxFeedback: maxFeedback, OnError: func(err error) { *heard = append(*heard, err) }})
}

func TestAfterIsInOrderAndBeforeItsBatchReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(nil)
		x := NewCell(g, 0, nil)
		var saved []int
		var last atomic.Int64
		afterEach(g, x, func(v int) {
			time.Sleep(patience / 3)
			saved = append(saved, v)
			last.Store(int64(v))
		})

		var group sync.WaitGroup
		for range 200 {
			group.Go(func() {
				var mine int
				x.Update(g, func(v int) int { mine = v + 1; return mine })
				assert.GreaterOrEqual(t, last.Load(), int64(mine))
			})
		}
		group.Wait()
		require.Len(t, saved, 201)
		require.True(t, slices.IsSorted(saved))
	})
}

func TestAfterMayWaitForAnotherWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(nil)
		x, other := NewCell(g, 0, nil), NewCell(g, 0, nil)
		var saved []int
		afterEach(g, other, func(v int) { saved = append(saved, -v) })
		afterEach(g, x, func(v int) {
			if v == 1 {
				var group sync.WaitGroup
				group.Go(func() { x.Set(g, 2); other.Set(g, 7); x.Set(g, 3) })
				group.Wait()
			}
			saved = append(saved, v)
		})
		x.Set(g, 1)
		require.Equal(t, []int{0, 0, -7, 1, 2, 3}, saved)
	})
}

func TestFeedbackThatSettles(t *testing.T) {
	var heard []error
	g := hearing(&heard, 100)
	x := NewCell(g, 0, nil)
	var saved int
	afterEach(g, x, func(v int) {
		x.Set(g, min(v+1, 100))
		saved = v
	})
	require.Equal(t, 100, saved)

	// Neither a long chain nor many writes are feedback.
	head := NewCell(g, 0, nil)
	tail := head
	steps := NewCell(g, 0, nil)
	afterEach(g, steps, func(int) {})
	for range 1000 {
		next := NewCell(g, 0, nil)
		afterEach(g, tail, func(v int) {
			next.Set(g, v)
			steps.Update(g, func(n int) int { return n + v })
		})
		tail = next
	}
	head.Set(g, 1)
	require.Equal(t, 1, must(tail.Get(g)))
	require.Equal(t, 1000, must(steps.Get(g)))
	require.Empty(t, heard)
}

func TestFeedbackThatDoesNotSettle(t *testing.T) {
	increment := func(n int) int { return n + 1 }
	for name, loop := range map[string]func(g *Graph, x *Cell[int]){
		"one effect": func(g *Graph, x *Cell[int]) { afterEach(g, x, func(v int) { x.Set(g, v+1) }) },
		"doubling": func(g *Graph, x *Cell[int]) {
			g.Batch(func(b *Batch) {
				afterEach(b, x, func(int) { x.Update(g, increment) })
				afterEach(b, x, func(int) { x.Update(g, increment) })
			})
		},
		"new effects": func(g *Graph, x *Cell[int]) {
			var again func(int)
			again = func(int) { afterEach(g, x, again) }
			again(0)
		},
	} {
		var heard []error
		g := hearing(&heard, 50)
		loop(g, NewCell(g, 0, nil))
		require.NotEmpty(t, heard, name)
		require.LessOrEqual(t, len(heard), 2, name)
		require.ErrorIs(t, heard[0], ErrUnsettled, name)
	}
}

func TestOnErrorMayUseTheGraph(t *testing.T) {
	var g *Graph
	var failing []*Slot[int]
	var count *Cell[int]
	g = New(&Options{OnError: func(error) {
		count.Update(g, func(n int) int { return n + 1 })
		for _, s := range failing {
			_, err := s.Get(g)
			assert.Error(t, err)
		}
	}})
	count = NewCell(g, 0, nil)
	x := NewCell(g, 1, nil)
	for range 10 {
		failing = append(failing, NewSignal(g, func(t *Tracker) (int, error) { return 1 / x.Read(t), nil }, nil))
	}
	x.Set(g, 0)
	require.Equal(t, 10, must(count.Get(g)))
}

func TestCrashedCallSkipsNoOther(t *testing.T) {
	told := 0
	g := New(&Options{OnError: func(error) { told++; panic("in OnError") }})
	x := NewCell(g, 0, nil)
	var saved []int
	NewEffect(g, func(t *Tracker) error {
		if x.Read(t) == 1 {
			return errors.New("one")
		}
		return nil
	})
	afterEach(g, x, func(v int) {
		if v == 2 {
			runtime.Goexit()
		}
		_ = 1 / (v - 1)
	})
	afterEach(g, x, func(v int) { saved = append(saved, v) })

	require.PanicsWithValue(t, "in OnError", func() { x.Set(g, 1) })
	require.Equal(t, 2, told)

	g.opts.OnError = nil
	var group sync.WaitGroup
	group.Go(func() { x.Set(g, 2) })
	group.Wait()
	x.Set(g, 3)
	require.Equal(t, []int{0, 1, 2, 3}, saved)
}

func TestManyEffectsThatAllFeedEachOtherEnd(t *testing.T) {
	const effects = 50
	var errs []error
	g := New(&Options{OnError: func(err error) { errs = append(errs, err) }})
	x := NewCell(g, 0, nil)
	for range effects {
		NewEffect(g, func(t *Tracker) error {
			if x.Read(t) > 0 {
				t.After(func() { x.Update(g, func(v int) int { return v + 1 }) })
			}
			return nil
		})
	}
	saved := 0
	NewEffect(g, func(t *Tracker) error {
		v := x.Read(t)
		t.After(func() { saved = v })
		return nil
	})

	x.Set(g, 1)
	require.Len(t, errs, effects)
	require.ErrorIs(t, errs[0], ErrUnsettled)
	last, err := x.Get(g)
	require.NoError(t, err)
	require.Equal(t, last, saved, "an effect that feeds no other goes on")
}
