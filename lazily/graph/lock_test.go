package graph

import (
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestGraphInsideABatchJoinsIt(t *testing.T) {
	g := New(nil)
	stock := NewCell(g, 5, nil)
	bounded := *lazily.TypeOf[int]()
	bounded.Decode = func(b []byte) (int, error) {
		v, err := lazily.TypeOf[int]().Decode(b)
		return min(v, must(stock.Get(g))), err
	}
	ordered := NewCell(g, 0, &NodeOptions[int]{Type: &bounded})
	deltas := record(t, g)

	g.Batch(func(*Batch) {
		stock.Set(g, 6)
		ordered.Update(g, func(int) int { return must(stock.Get(g)) - 2 })
		NewCell(g, 9, nil)
	})
	require.Empty(t, g.Write(t.Context(), []lazily.Node{{ID: ordered.ID(), Value: encoded(100)}}))
	require.Equal(t, "NodeAdd 3=9, CellSet 1=6, CellSet 2=4, ; CellSet 2=6, ; ", deltas())
}

func TestMistakesAreNamed(t *testing.T) {
	var heard error
	g := New(&Options{OnError: func(err error) { heard = err }})
	x := NewCell(g, 1, nil)
	record(t, g)

	NewEffect(g, func(*Tracker) error { x.Set(g, 2); return nil })
	require.ErrorContains(t, heard, "inside a computation")
	require.ErrorContains(t, heard, "lock_test.go:")

	NewCell(g, 0, &NodeOptions[int]{Type: &lazily.Type[int]{Encode: func(int) ([]byte, error) { x.Set(g, 2); return nil, nil }}})
	require.ErrorContains(t, heard, "inside Type.Encode")

	var ended *Tracker
	NewEffect(g, func(t *Tracker) error { ended = t; t.After(func() { x.Read(t) }); return nil })
	require.ErrorContains(t, heard, "after its run")
	require.Panics(t, func() { ended.After(func() {}) })

	picky := NewCell(g, 0, &NodeOptions[int]{Equal: func(int, int) bool { return must(x.Get(g)) == 0 }})
	require.PanicsWithValue(t, string(inEqual), func() { picky.Set(g, 1) })
	require.Panics(t, func() { g.Batch(func(*Batch) { g.Snapshot() }) })
	require.Equal(t, 1, must(x.Get(g)))
}

func TestMistakeAtTheFarEndOfAChain(t *testing.T) {
	g := New(nil)
	x := NewCell(g, 1, nil)
	tail := NewSlot(g, func(*Tracker) (int, error) { return x.Get(g) }, nil)
	for range 3 * runsPerGoroutine {
		tail = NewSlot(g, sum(1, tail), nil)
	}
	_, err := tail.Get(g)
	require.ErrorContains(t, err, "inside a computation")
}

func TestWaitingInsideAnotherGraphIsNoMistake(t *testing.T) {
	shared := New(nil)
	count := NewCell(shared, 0, nil)
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			own := New(&Options{OnError: func(err error) { assert.NoError(t, err) }})
			tick := NewCell(own, 1, nil)
			NewEffect(own, func(t *Tracker) error {
				tick.Read(t)
				count.Update(shared, func(n int) int { runtime.Gosched(); return n + 1 })
				return nil
			})
			for i := range 49 {
				tick.Set(own, -i)
			}
		})
	}
	group.Wait()
	require.Equal(t, 8*50, must(count.Get(shared)))
}

func BenchmarkSetAndGet(b *testing.B) {
	g := New(nil)
	cell := NewCell(g, 0, nil)
	for i := 1; b.Loop(); i++ {
		cell.Set(g, i)
		must(cell.Get(g))
	}
}

func BenchmarkThousandMemos(b *testing.B) {
	g := New(nil)
	cell := NewCell(g, 0, nil)
	memos := make([]source, 1000)
	for i := range memos {
		memos[i] = NewMemo(g, sum(i, cell), nil)
	}
	total := sum(0, memos...)
	NewEffect(g, func(t *Tracker) error { _, err := total(t); return err })
	for i := 1; b.Loop(); i++ {
		cell.Set(g, i)
	}
}
