package graph

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func itself[T any](v T) T { return v }

func TestCollectionAgreesWithAMap(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		g := New(&Options{OnError: func(err error) { t.Error(err) }})
		c := must(NewCollection[int](g, []string{"a", "orders"}, nil))
		total := NewSum(g, c, itself, keyed("a/total"))
		highest := NewFold(g, c, itself, func(a, b int) int { return max(a, b) }, nil)
		var all map[string]int
		var third, afters int
		NewEffect(g, func(t *Tracker) error {
			entries := maps.Collect(c.All(t))
			t.After(func() { all = entries; afters++ })
			return nil
		})
		NewEffect(g, func(t *Tracker) error {
			third, _ = c.Read(t, "3")
			return nil
		})

		mirror := lazily.NewReceiver(nil)
		cancel := g.Subscribe(func(d *lazily.Delta) { must(mirror.Apply(lazily.Message{Delta: d})) })
		must(mirror.Apply(lazily.Message{Snapshot: g.Snapshot()}))

		change := func(b *Batch, model map[string]int) {
			for range random.IntN(12) {
				name := strconv.Itoa(random.IntN(int(2 + 2*seed)))
				_, exists := model[name]
				switch n := random.IntN(10); {
				case n < 3:
					require.Equal(t, exists, c.Delete(b, name) == nil)
					delete(model, name)
				case n == 3 && exists:
					must(FindCell[int](b, "a/orders/"+name)).Dispose(b)
					delete(model, name)
				case n == 4:
					must(total.Get(b))
				default:
					model[name] = random.IntN(100)
					require.NoError(t, c.Set(b, name, model[name]))
				}
			}
		}

		model := map[string]int{}
		for range 100 {
			g.Batch(func(b *Batch) { change(b, model) })

			epoch, aftersBefore := mirror.Epoch(), afters
			require.PanicsWithValue(t, "undo", func() {
				g.Batch(func(b *Batch) {
					change(b, maps.Clone(model))
					if random.IntN(4) == 0 {
						highest.Dispose(b)
						c.Dispose(b)
					}
					panic("undo")
				})
			})
			require.Equal(t, epoch, mirror.Epoch())
			require.Equal(t, aftersBefore, afters)

			wantTotal, wantHighest := 0, 0
			for name, v := range model {
				wantTotal += v
				wantHighest = max(wantHighest, v)
				n, _ := lazily.Lookup(mirror, "a/orders/"+name)
				require.Equal(t, encoded(v), n.Value)
				require.Equal(t, v, must(c.Get(g, name)))
			}
			require.Len(t, lazily.Under(mirror, "a/orders"), len(model))
			require.Equal(t, wantTotal, must(lazily.Get[int](mirror, total.ID())))
			require.Equal(t, wantHighest, must(highest.Get(g)))
			require.Equal(t, model, all)
			require.Equal(t, model["3"], third)
			require.Equal(t, slices.Sorted(maps.Keys(model)), c.Names(g))
		}
		cancel()
	}
}

func TestCollectionRefusesWhatIsNotOneSegment(t *testing.T) {
	g := New(nil)
	for _, prefix := range [][]string{nil, {"orders", "ann/x"}, {"orders", ""}, {""}, {"a/"}, {"a//b"}, strings.Split(strings.Repeat("a/", 31)+"a", "/")} {
		_, err := NewCollection[int](g, prefix, nil)
		require.Error(t, err, prefix)
	}
	_, err := NewCollection(g, []string{"a"}, keyed("b"))
	require.Error(t, err)

	c := must(NewCollection[int](g, []string{"a"}, nil))
	NewCell(g, 0, keyed("a/taken"))
	deltas := record(t, g)
	for _, name := range []string{"", "/", "x/y", "../b/1", "\xff", strings.Repeat("x", 1023), "taken"} {
		require.ErrorAs(t, c.Set(g, name, 1), new(*Error), name)
	}
	require.Empty(t, c.Names(g))
	require.NoError(t, c.Set(g, "fine", 7))
	require.Equal(t, "NodeAdd 2=7, ; ", deltas())

	total := NewSum(g, c, itself, nil)
	c.Dispose(g)
	require.ErrorIs(t, c.Set(g, "fine", 1), ErrDisposed)
	_, err = total.Get(g)
	require.ErrorIs(t, err, ErrDisposed)
}

func TestFoldCostsWhatChanged(t *testing.T) {
	const size, levels = 1 << 13, 14
	g := New(nil)
	c := must(NewCollection[int](g, []string{"orders"}, nil))
	calls := 0
	total := NewFold(g, c, func(v int) int { calls++; return v }, func(a, b int) int { calls++; return a + b }, nil)
	g.Batch(func(b *Batch) {
		for i := range size {
			require.NoError(t, c.Set(b, strconv.Itoa(i), 1))
		}
	})
	deltas := record(t, g)

	calls = 0
	require.NoError(t, c.Set(g, "new", 5))
	require.NoError(t, c.Delete(g, "7"))
	require.Empty(t, g.Write(t.Context(), []lazily.Node{{ID: 2, Value: encoded(3)}}))
	require.LessOrEqual(t, calls, 4*levels)
	require.Equal(t, size+6, must(total.Get(g)))
	require.Equal(t, "NodeAdd 8194=5, SlotValue 1=8197, ; NodeRemove 9, SlotValue 1=8196, ; CellSet 2=3, SlotValue 1=8198, ; ", deltas())
}

func TestSumKeepsNoTraceOfWhatHasGone(t *testing.T) {
	g := New(nil)
	c := must(NewCollection[float64](g, []string{"prices"}, nil))
	total := NewSum(g, c, func(v float64) float64 {
		if v < 0 {
			panic("negative")
		}
		return v
	}, nil)
	require.NoError(t, c.Set(g, "a", 0.25))

	for _, v := range []float64{1e300, math.Inf(1), math.NaN(), -1} {
		require.NoError(t, c.Set(g, "odd", v))
		require.NoError(t, c.Set(g, "b", 0.5))
		require.NoError(t, c.Delete(g, "odd"))
		require.Equal(t, math.Float64bits(0.75), math.Float64bits(must(total.Get(g))))
		require.NoError(t, c.Delete(g, "b"))
	}
}

func BenchmarkOrders(b *testing.B) {
	for _, size := range []struct{ tenants, orders int }{{200, 50_000}, {2000, 500_000}, {1, 500_000}} {
		b.Run(fmt.Sprint(size.tenants, "x", size.orders), func(b *testing.B) {
			g := New(nil)
			defer g.Subscribe(func(*lazily.Delta) {})()
			tenants := make([]*Collection[int], size.tenants)
			for i := range tenants {
				tenants[i] = must(NewCollection[int](g, []string{fmt.Sprint(i), "orders"}, nil))
				NewSum(g, tenants[i], itself, keyed(fmt.Sprint(i, "/total")))
			}
			for i := range size.orders {
				must(0, tenants[i%size.tenants].Set(g, strconv.Itoa(i), i))
			}

			for i := 0; b.Loop(); i++ {
				order := i * 7919 % size.orders
				c, name := tenants[order%size.tenants], strconv.Itoa(order)
				must(0, c.Delete(g, name))
				must(0, c.Set(g, name, 1))
				must(0, c.Set(g, name, 2))
			}
		})
	}
}
