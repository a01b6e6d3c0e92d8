package lazily_test

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/keytree"
)

// An ownView is a View that the library does not know.
type ownView struct{ lazily.View }

func TestKeysAgreeWithAScan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	anyKey := func() string {
		segments := make([]string, random.IntN(4))
		for i := range segments {
			segments[i] = []string{"a", "ab", "b"}[random.IntN(3)]
		}
		return strings.Join(segments, "/")
	}
	r := lazily.NewReceiver(&lazily.ReceiverOptions{Lenient: true})

	for step := range 2000 {
		id := lazily.NodeID(random.IntN(12))
		add := lazily.NodeAdd(lazily.Node{ID: id, Key: anyKey()})
		op := []lazily.Op{add, add, lazily.CellSet(id, text("x")), lazily.NodeRemove(id)}[random.IntN(4)]
		must(r.Apply(lazily.Message{Delta: &lazily.Delta{BaseEpoch: r.Epoch(), Epoch: r.Epoch() + 1, Ops: []lazily.Op{op}}}))
		if step%100 == 0 {
			must(r.Apply(lazily.Message{Snapshot: r.Snapshot()}))
		}

		key := anyKey()
		var want []lazily.Node
		for _, n := range r.Snapshot().Nodes {
			isUnder := n.Key != "" && (key == "" || strings.HasPrefix(n.Key+"/", key+"/"))
			require.Equal(t, isUnder, keytree.IsUnder(n.Key, key))
			if isUnder {
				want = append(want, n)
			}
		}
		slices.SortStableFunc(want, func(a, b lazily.Node) int { return cmp.Compare(a.Key, b.Key) })

		for _, view := range []lazily.View{r, ownView{r}} {
			require.Equal(t, want, lazily.Under(view, key))
			n, ok := lazily.Lookup(view, key)
			require.Equal(t, len(want) > 0 && want[0].Key == key, ok)
			if ok {
				require.Equal(t, want[0], n)
				require.Equal(t, want, lazily.Under(view, key+"/"))
			}
		}
	}
}
