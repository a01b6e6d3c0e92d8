package graph

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type source interface {
	Read(*Tracker) int
	Get(Scope) (int, error)
	ID() lazily.NodeID
	Dispose(Scope)
}

func sum(offset int, reads ...source) func(*Tracker) (int, error) {
	return func(t *Tracker) (int, error) {
		total := offset
		for _, r := range reads {
			total += r.Read(t)
		}
		return total, nil
	}
}

// record returns what gives the Deltas since its last call, as text.
func record(t *testing.T, g *Graph) func() string {
	var text string
	t.Cleanup(g.Subscribe(func(d *lazily.Delta) {
		for _, op := range d.Ops {
			text += fmt.Sprint(op.Type, " ", max(op.Node.ID, op.Edge.Dependent))
			if v, err := lazily.TypeOf[int]().Decode(op.Node.Value.Payload); err == nil {
				text += fmt.Sprint("=", v)
			} else if op.Edge.Dependency != 0 {
				text += fmt.Sprint(">", op.Edge.Dependency)
			}
			text += ", "
		}
		text += "; "
	}))
	return func() (taken string) {
		taken, text = text, ""
		return taken
	}
}

func TestNestedBatchesGiveOneDeltaInOrder(t *testing.T) {
	g := New(nil)
	a, b := NewCell(g, 1, nil), NewCell(g, 2, nil)
	old := NewSignal(g, sum(0, a), nil)
	NewSignal(g, sum(0, b), nil)
	NewSlot(g, sum(0, b), &NodeOptions[int]{OnDemand: true}).Get(g) //nolint:errcheck // only to compute it
	deltas, epoch := record(t, g), g.Snapshot().Epoch
	g.Batch(func(outer *Batch) {
		outer.Batch(func(inner *Batch) { b.Set(inner, 5) })
		old.Dispose(outer)
		NewMemo(outer, sum(10, b), &NodeOptions[int]{ID: old.ID()})
		NewCell(outer, 0, nil).Dispose(outer)
		require.Empty(t, deltas())
	})
	require.Equal(t, "EdgeRemove 3>1, NodeRemove 3, NodeAdd 3=15, EdgeAdd 3>2, CellSet 2=5, SlotValue 4=5, Invalidate 5, ; ", deltas())
	require.Equal(t, epoch+1, g.Snapshot().Epoch)
}

func TestOnDemandStaysLazyWhilePublished(t *testing.T) {
	g, runs := New(nil), 0
	deltas, cell := record(t, g), NewCell(g, 1, nil)
	slot := NewSlot(g, func(t *Tracker) (int, error) { runs++; return cell.Read(t) % 2, nil }, &NodeOptions[int]{OnDemand: true})
	require.Equal(t, "NodeAdd 1=1, ; NodeAdd 2, ; ", deltas())
	require.Equal(t, 1, must(slot.Get(g)))
	cell.Set(g, 2)
	cell.Set(g, 3)
	require.True(t, g.Snapshot().Nodes[1].Value.Opaque, "a Snapshot has no stale value")
	require.Equal(t, 1, runs)
	require.Equal(t, 1, must(slot.Get(g)))
	require.Equal(t, "EdgeAdd 2>1, SlotValue 2=1, ; CellSet 1=2, Invalidate 2, ; CellSet 1=3, ; SlotValue 2=1, ; ", deltas())
}

func TestCycleIsAnErrorThatHeals(t *testing.T) {
	var heard []error
	g := New(&Options{OnError: func(err error) { heard = append(heard, err) }})
	loop := NewCell(g, true, nil)
	var b *Slot[int]
	a := NewSlot(g, func(t *Tracker) (int, error) {
		if loop.Read(t) {
			return b.Read(t), nil
		}
		return 1, nil
	}, nil)
	b = NewSlot(g, sum(1, a), nil)
	for range 2 {
		for _, s := range []*Slot[int]{a, b} {
			_, err := s.Get(g)
			require.ErrorIs(t, err, ErrCycle)
		}
		loop.Set(g, false)
		require.Equal(t, 2, must(b.Get(g)))
		loop.Set(g, true)
	}
	require.Len(t, heard, 4)
}

func TestFailureReachesReadersAndReplicasAndIsNotKept(t *testing.T) {
	var heard []error
	g, broken := New(&Options{OnError: func(err error) { heard = append(heard, err) }}), errors.New("broken")
	cell, fault := NewCell(g, 1, nil), error(nil)
	first := NewSignal(g, func(t *Tracker) (int, error) { return 12 / cell.Read(t), fault }, nil)
	var seen []int
	second := NewSignal(g, func(t *Tracker) (v int, _ error) {
		defer func() { _ = recover() }() // which does not make up a value
		return first.Read(t), nil
	}, nil)
	NewEffect(g, func(t *Tracker) error { seen = append(seen, second.Read(t)); return nil })
	deltas := record(t, g)

	cell.Set(g, 0)
	require.Equal(t, "NodeAdd 2, NodeAdd 3, CellSet 1=0, ; ", deltas())
	require.Len(t, heard, 1)
	require.Regexp(t, `^graph: node 2: panic: runtime error: integer divide by zero, at graph_test.go:\d+$`, heard[0].Error())

	fault = broken
	cell.Set(g, 2)
	_, err := second.Get(g)
	require.ErrorIs(t, err, broken)
	fault = nil
	require.Equal(t, 6, must(first.Get(g)))
	require.Equal(t, "CellSet 1=2, ; SlotValue 2=6, SlotValue 3=6, ; ", deltas())
	require.Equal(t, []int{12, 6}, seen)
}

func explode() { panic("boom") }

func TestPanicKeepsItsStack(t *testing.T) {
	exploding := &lazily.Type[int]{
		Encode: func(int) ([]byte, error) { explode(); return nil, nil },
		Decode: func([]byte) (int, error) { explode(); return 0, nil },
	}
	var causes []error
	g := New(&Options{OnError: func(err error) { causes = append(causes, err.(*Error).Err) }})
	record(t, g)

	failed := NewSignal(g, func(*Tracker) (int, error) { explode(); return 0, nil }, nil)
	NewEffect(g, func(t *Tracker) error { t.After(explode); return nil })
	cell := NewCell(g, 1, &NodeOptions[int]{Type: exploding})
	causes = append(causes, g.Write(t.Context(), []lazily.Node{{ID: cell.ID()}})[0].Err)
	require.Len(t, causes, 4)

	_, err := NewSlot(g, sum(0, failed), nil).Get(g)
	for _, cause := range append(causes, err.(*Error).Err) {
		require.EqualError(t, cause, "panic: boom")
		require.ErrorContains(t, errors.Unwrap(cause), "graph.explode")
	}
}

func TestComputationThatEndsItsGoroutine(t *testing.T) {
	heard := make(chan error, 1)
	g := New(&Options{OnError: func(err error) { heard <- err }})
	slot := NewSlot(g, func(*Tracker) (int, error) { runtime.Goexit(); return 0, nil }, nil)
	go slot.Get(g) //nolint:errcheck // It does not return.
	require.EqualError(t, <-heard, "graph: node 1: its goroutine exited")
	require.Equal(t, 1, must(NewCell(g, 1, nil).Get(g)))
}

func TestChainOfAHundredThousand(t *testing.T) {
	const depth = 100_000
	for name, link := range map[string]func(Scope, func(*Tracker) (int, error), *NodeOptions[int]) *Slot[int]{"slots": NewSlot[int], "signals": NewSignal[int]} {
		g, runs := New(nil), 0
		head := NewCell(g, 1, nil)
		tail := link(g, func(t *Tracker) (int, error) { return 6 / head.Read(t), nil }, nil)
		for range depth {
			previous := tail
			tail = link(g, func(t *Tracker) (int, error) { runs++; return previous.Read(t) + 1, nil }, nil)
		}
		require.Equal(t, depth+6, must(tail.Get(g)), name)
		head.Set(g, 0)
		_, err := tail.Get(g)
		require.ErrorContains(t, err, "divide by zero")
		head.Set(g, 2)
		require.Equal(t, depth+3, must(tail.Get(g)))
		require.LessOrEqual(t, runs, 4*depth, "a failure is not tried again for each reader")
	}
}

func TestPanicInABatchUndoesItsWrites(t *testing.T) {
	g := New(nil)
	a, b := NewCell(g, 1, nil), NewCell(g, 2, nil)
	total, deltas := NewSignal(g, sum(0, a, b), nil), record(t, g)
	var leaked *Batch
	require.PanicsWithValue(t, "half way", func() {
		g.Batch(func(batch *Batch) {
			leaked = batch
			a.Set(batch, 10)
			require.Equal(t, 12, must(total.Get(batch)))
			panic("half way")
		})
	})
	require.Equal(t, 3, must(total.Get(g)))
	require.Empty(t, deltas())
	require.Panics(t, func() { a.Set(leaked, 5) })
	require.Panics(t, func() { a.Set(New(nil), 5) })
}

func TestEffectChangesTheGraphAfterwards(t *testing.T) {
	var heard error
	g := New(&Options{OnError: func(err error) { heard = err }})
	in, out := NewCell(g, 1, nil), NewCell(g, 0, nil)
	effect := NewEffect(g, func(t *Tracker) error {
		v := in.Read(t)
		t.After(func() { panic("which stops no other") })
		t.After(func() { out.Set(g, 2*v) })
		return nil
	})
	in.Set(g, 4)
	require.Equal(t, 8, must(out.Get(g)))
	require.ErrorContains(t, heard, "stops no other")
	effect.Dispose(g)
	in.Set(g, 5)
	require.Equal(t, 8, must(out.Get(g)))
	require.Len(t, g.Snapshot().Nodes, 2)
}

func TestNodeThatCannotJoin(t *testing.T) {
	g := New(nil)
	first := NewCell(g, 1, &NodeOptions[int]{ID: 7, Key: "a/b"})
	for want, opts := range map[string]*NodeOptions[int]{"taken": {ID: 7}, "empty segment": {Key: "a//b"}, "UTF-8": {Type: &lazily.Type[int]{Tag: "\xff"}}} {
		cell := NewCell(g, 2, opts)
		cell.Set(g, 3)
		_, err := cell.Get(g)
		require.ErrorContains(t, err, want)
		cell.Dispose(g)
	}
	require.Equal(t, 1, must(first.Get(g)))
	require.EqualValues(t, 8, NewCell(g, 0, nil).ID())
}

func TestWriteAndOpaqueValues(t *testing.T) {
	g := New(nil)
	n, secret, text := NewCell(g, 1, nil), NewCell(g, struct{ x int }{1}, nil), NewCell(g, "fine", nil)
	double, deltas := NewSignal(g, sum(0, n, n), nil), record(t, g)
	five := must(lazily.TypeOf[int]().Node(0, 5)).Value
	refused := g.Write(t.Context(), []lazily.Node{{ID: n.ID(), Value: five}, {ID: n.ID()}, {ID: secret.ID(), Value: five}, {ID: double.ID(), Value: five}, {ID: 99}})
	require.Equal(t, "[{1 i64 takes 8 bytes, and there are 0} {2 a peer cannot set it: its value is opaque} "+
		"{4 lazily: the node is not a cell} {99 lazily: the node is not a cell}]", fmt.Sprint(refused))
	secret.Set(g, struct{ x int }{1})
	secret.Set(g, struct{ x int }{2})
	text.Set(g, "\xff")
	require.Equal(t, "CellSet 1=5, SlotValue 4=10, ; Invalidate 2, ; NodeAdd 3, ; ", deltas())
}

func TestConcurrentBatchesAreNeverSeenHalfDone(t *testing.T) {
	g := New(nil)
	a, b := NewCell(g, 0, nil), NewCell(g, 0, nil)
	total := NewSlot(g, sum(0, a, b), nil)
	NewEffect(g, func(tr *Tracker) error { assert.Zero(t, a.Read(tr)+b.Read(tr)); return nil })
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			for range 200 {
				g.Batch(func(batch *Batch) {
					a.Update(batch, func(v int) int { return v + 1 })
					b.Update(batch, func(v int) int { return v - 1 })
				})
				assert.Zero(t, must(total.Get(g)))
				g.Snapshot()
			}
		})
	}
	group.Wait()
	require.Equal(t, 1600, must(a.Get(g)))
}

func BenchmarkSetOneCell(b *testing.B) {
	for _, size := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			g := New(nil)
			var cell *Cell[int]
			for range size / 2 {
				cell = NewCell(g, 0, nil)
				NewSignal(g, sum(1, cell), nil)
			}
			defer g.Subscribe(func(*lazily.Delta) {})()
			for i := 1; b.Loop(); i++ {
				cell.Set(g, i)
			}
		})
	}
}
