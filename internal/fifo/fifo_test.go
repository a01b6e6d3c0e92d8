package fifo

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAQueueActsLikeASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var q Queue[int]
	var model []int
	for i := range 20_000 {
		filling := i/5000%2 == 0
		if len(model) == 0 || (random.IntN(5) > 0) == filling {
			q.Push(i)
			model = append(model, i)
		} else {
			require.Equal(t, model[0], q.Pop())
			model = model[1:]
		}
		if i%100 == 0 {
			require.True(t, slices.Equal(model, slices.Collect(q.All())))
		}
	}
	for q.Len() > 0 {
		q.Pop()
	}
	require.LessOrEqual(t, len(q.ring), keepSize)
	require.Panics(t, func() { q.Pop() })
}
