package stackmark

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMarksAreReadBackAtAnyDepth(t *testing.T) {
	var want []Mark
	var nest func(rest []Mark)
	nest = func(rest []Mark) {
		require.Equal(t, want, AppendActive(nil))
		if len(rest) == 0 {
			return
		}
		want = append([]Mark{rest[0]}, want...)
		rest[0].Call(func() { nest(rest[1:]) })
	}
	nest([]Mark{1, 2, 3, 1, 0b101100, math.MaxUint64, 1 << 63, 1 << 62, 1 << 61, 7})
	require.Empty(t, AppendActive(nil))
}

func TestMarkBelongsToOneGoroutine(t *testing.T) {
	m, other := New(), New()
	m.Call(func() {
		require.True(t, m.Active())
		require.False(t, other.Active())

		elsewhere := make(chan bool)
		go func() { elsewhere <- m.Active() }()
		require.False(t, <-elsewhere)
	})
}

func TestNothingIsAllocated(t *testing.T) {
	m := New()
	found := 0
	require.Zero(t, testing.AllocsPerRun(10, func() {
		m.Call(func() {
			if m.Active() {
				found++
			}
		})
	}))
	require.Equal(t, 11, found)
}
