package graph

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func encoded(v int) lazily.Value { return must(lazily.TypeOf[int]().Node(0, v)).Value }

func keyed(key string) *NodeOptions[int] { return &NodeOptions[int]{Key: key} }

func TestEditSetsAllOrNone(t *testing.T) {
	g, errOverdrawn := New(nil), errors.New("overdrawn")
	audit := NewCell(g, 0, nil)
	check := func(_ context.Context, _, proposed int) error {
		audit.Update(g, func(n int) int { return n + 1 })
		if proposed < 0 {
			return errOverdrawn
		}
		return nil
	}
	a := NewCell(g, 10, &NodeOptions[int]{Key: "a", Check: check})
	b := NewCell(g, 20, &NodeOptions[int]{Key: "b", Check: check})
	total := NewSignal(g, sum(0, a, b), keyed("total"))
	first := lazily.Edit{ID: a.ID(), Key: "a", Value: encoded(5), Old: new(encoded(10))}

	// Old is compared whether or not the graph is published.
	require.NoError(t, g.Edit(t.Context(), []lazily.Edit{{ID: b.ID(), Key: "b", Value: encoded(21), Old: new(encoded(20))}}))
	deltas := record(t, g)
	for want, second := range map[error]lazily.Edit{
		errOverdrawn:        {ID: b.ID(), Key: "b", Value: encoded(-1)},
		lazily.ErrConflict:  {ID: b.ID(), Key: "b", Value: encoded(1), Old: new(encoded(20))},
		lazily.ErrNotFound:  {ID: b.ID(), Key: "c", Value: encoded(1)},
		lazily.ErrNotCell:   {ID: total.ID(), Key: "total", Value: encoded(1)},
		lazily.ErrWrongType: {ID: b.ID(), Key: "b", TypeTag: "f64", Value: encoded(1)},
	} {
		err := g.Edit(t.Context(), []lazily.Edit{first, second})
		require.ErrorIs(t, err, want)
		require.ErrorContains(t, err, `"`+second.Key+`"`)
		require.Empty(t, deltas())
	}

	require.NoError(t, g.Edit(t.Context(), []lazily.Edit{first, {ID: b.ID(), Key: "b", Value: encoded(25)}}))
	require.Equal(t, "CellSet 1=3, CellSet 2=5, CellSet 3=25, SlotValue 4=30, ; ", deltas())
}

func TestRacingUpdatesOfAnEntryLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New(nil)
		orders := must(NewCollection(g, []string{"a", "orders"}, &NodeOptions[int]{Check: func(_ context.Context, _, proposed int) error {
			if proposed < 0 {
				return errors.New("it is negative")
			}
			return nil
		}}))
		NewSum(g, orders, itself, keyed("a/total"))
		require.NoError(t, orders.Set(g, "x", 0))

		var group sync.WaitGroup
		for range 4 {
			replica := newUpstream(t, g).replica
			group.Go(func() {
				for wins := 0; wins < 5; {
					err := lazily.Update(t.Context(), replica, "a/orders/x", func(n int) (int, error) { return n + 1, nil })
					if errors.Is(err, lazily.ErrConflict) {
						continue
					}
					assert.NoError(t, err)
					wins++
				}
				assert.ErrorContains(t, lazily.Put(t.Context(), replica, "a/orders/x", -1), "it is negative")
			})
		}
		group.Wait()
		require.Equal(t, 20, must(must(FindSlot[int](g, "a/total")).Get(g)))
	})
}

func TestWriteIsCheckedWithItsContextAndKey(t *testing.T) {
	type who struct{}
	g := New(nil)
	audit := NewCell(g, 0, &NodeOptions[int]{ID: 9})
	cell := NewCell(g, 1, &NodeOptions[int]{ID: 1, Key: "a/n", Check: func(ctx context.Context, current, proposed int) error {
		audit.Update(g, func(n int) int { return n + 1 })
		if ctx.Value(who{}) != "owner" || proposed != current+1 {
			return errors.New("no")
		}
		return nil
	}})
	owner := context.WithValue(t.Context(), who{}, "owner")

	require.Len(t, g.Write(t.Context(), []lazily.Node{{ID: 1, Value: encoded(2)}}), 1)
	require.ErrorIs(t, g.Write(owner, []lazily.Node{{ID: 1, Key: "b/n", Value: encoded(2)}})[0].Err, lazily.ErrDenied)
	require.Empty(t, g.Write(owner, []lazily.Node{{ID: 1, Key: "a/n", Value: encoded(2)}}))
	require.Equal(t, 2, must(cell.Get(g)))
	require.Equal(t, 1, must(audit.Get(g)), "a refused write changes nothing")
}

func TestSnapshotOfHasEachChosenNodeOnce(t *testing.T) {
	g := New(nil)
	for _, key := range []string{"a/1", "ab/1", "a/x/2", "", "b/1"} {
		NewCell(g, 0, keyed(key))
	}
	whole := g.Snapshot()

	part := g.SnapshotOf([]lazily.NodeID{4, 1, 99}, []string{"a/", "a/x/", "none/"})
	require.Equal(t, []lazily.Node{whole.Nodes[0], whole.Nodes[2], whole.Nodes[3]}, part.Nodes)
	require.Equal(t, []lazily.NodeID{1, 3, 4}, part.Roots)
	require.Equal(t, whole.Epoch, part.Epoch)
}

func TestFindByKey(t *testing.T) {
	g := New(nil)
	cell := NewCell(g, 1, keyed("a/n"))
	slot := NewMemo(g, sum(1, cell), keyed("a/next"))
	require.Same(t, cell, must(FindCell[int](g, "a/n")))
	require.Same(t, slot, must(FindSlot[int](g, "a/next")))

	_, err := FindCell[string](g, "a/n")
	require.ErrorIs(t, err, lazily.ErrWrongType)
	_, err = FindCell[int](g, "a/next")
	require.ErrorIs(t, err, lazily.ErrWrongType)
	_, err = FindCell[int](g, "a")
	require.EqualError(t, err, `graph: node "a": there is none`)

	twin := NewCell(g, 2, keyed("a/n"))
	_, err = FindCell[int](g, "a/n")
	require.ErrorContains(t, err, "2 nodes have that key")
	id, _, _ := g.Resolve(0, "a/n")
	require.Equal(t, cell.ID(), id)
	cell.Dispose(g)
	require.Same(t, twin, must(FindCell[int](g, "a/n")))
}
