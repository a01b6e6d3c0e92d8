package graph

import (
	"testing"

	"github.com/stretchr/testify/require"
)

type stock struct {
	Items   map[int]int
	Changes int
}

// newStock returns a cell with that many items, and a signal that reads the first through two that pass the map on.
func newStock(g *Graph, items int, runs *int) (*Cell[stock], *Slot[int]) {
	start := stock{Items: make(map[int]int)}
	for i := range items {
		start.Items[i] = 0
	}
	cell := NewCell(g, start, nil)
	selected := NewMemo(g, func(t *Tracker) (map[int]int, error) { return cell.Read(t).Items, nil }, nil)
	passed := NewSignal(g, func(t *Tracker) (map[int]int, error) { return selected.Read(t), nil }, nil)
	first := NewSignal(g, func(t *Tracker) (int, error) {
		*runs++
		return passed.Read(t)[0], nil
	}, nil)
	return cell, first
}

func TestModificationInPlacePassesThroughMemos(t *testing.T) {
	for _, c := range []struct{ items, changes int }{{3, 0}, {3, 1}, {1000, 0}} {
		g := New(nil)
		cell, first := newStock(g, c.items, new(int))
		for want := 1; want <= 3; want++ {
			cell.Update(g, func(s stock) stock {
				s.Items[0] = want
				s.Changes += c.changes
				return s
			})
			got, err := first.Get(g)
			require.NoError(t, err)
			require.Equal(t, want, got, c)
		}
	}
}

func TestMemoOfAnUntouchedMapSparesItsReaders(t *testing.T) {
	for _, items := range []int{3, 1000} {
		g := New(nil)
		runs := 0
		cell, _ := newStock(g, items, &runs)
		cell.Update(g, func(s stock) stock {
			s.Changes++
			return s
		})
		require.Equal(t, 1, runs, items)
	}
}

func TestMemoThatFillsTheSameSliceAgainHasChanged(t *testing.T) {
	g := New(nil)
	x := NewCell(g, 1, nil)
	buffer := make([]int, 1)
	list := NewMemo(g, func(t *Tracker) ([]int, error) {
		buffer[0] = x.Read(t)
		return buffer, nil
	}, nil)
	seen := 0
	NewEffect(g, func(t *Tracker) error {
		seen = list.Read(t)[0]
		return nil
	})

	x.Set(g, 2)
	require.Equal(t, 2, seen)
}
