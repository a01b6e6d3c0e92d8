package roster

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRosterAgreesWithAMap(t *testing.T) {
	var r Roster[int]
	places, want, random := make([]Place, 12), map[*Place]*int{}, rand.New(rand.NewPCG(1, 1))
	for step := range 2000 {
		p := &places[random.IntN(len(places))]
		if want[p] == nil && random.IntN(3) > 0 {
			want[p] = &step
			r.Add(p, &step)
		} else {
			require.Equal(t, want[p], r.Remove(p))
			delete(want, p)
		}
		for i := range places {
			require.Equal(t, want[&places[i]], r.Get(&places[i]))
		}
		require.Equal(t, len(want), r.Len())
		require.ElementsMatch(t, slices.Collect(maps.Values(want)), r.Values())
	}
}
