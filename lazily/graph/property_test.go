package graph

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// A world is a random graph, a model that computes everything afresh, and a mirror of its Deltas.
type world struct {
	*testing.T
	*rand.Rand
	g      *Graph
	items  []*item
	faults bool // nodes may fail, and be disposed of
	mirror *lazily.Receiver
	deltas []*lazily.Delta // of the last batch
}

type item struct {
	source
	kind                      kind
	cell                      *Cell[int]
	value                     int
	formula                   func(read func(*item) int) (int, error)
	typed, onDemand, disposed bool
	runs                      int
}

const modulus = 4 // small, so that values often come out equal

// model returns the value that it has to have, and false if it has to fail.
func (it *item) model(known map[*item]int) (v int, ok bool) {
	if v, seen := known[it]; seen {
		return v, v >= 0
	}
	v, ok = it.value, !it.disposed
	if it.formula != nil && ok {
		var err error
		v, err = it.formula(func(dep *item) int {
			v, good := dep.model(known)
			ok = ok && good
			return max(v, 0)
		})
		ok = ok && err == nil
	}
	if !ok {
		v = -1
	}
	known[it] = v
	return v, ok
}

func (w *world) pick() *item { return w.items[w.IntN(len(w.items))] }

func (w *world) add(s Scope) {
	it := &item{kind: kind(w.IntN(int(kindEffect))), typed: w.IntN(4) > 0, onDemand: w.IntN(2) == 0}
	opts := &NodeOptions[int]{OnDemand: it.onDemand}
	if !it.typed {
		opts.Type = &lazily.Type[int]{Tag: "opaque"}
	}
	if len(w.items) < 3 || it.kind == kindCell {
		it.kind, it.cell = kindCell, NewCell(s, 0, opts)
		it.source, w.items = it.cell, append(w.items, it)
		return
	}
	test, a, b, fragile := w.pick(), w.pick(), w.pick(), w.faults && w.IntN(6) == 0
	it.formula = func(read func(*item) int) (int, error) {
		switch v := read(test); {
		case v == 3 && fragile:
			return 0, errors.New("fragile")
		case v%2 == 0:
			return (read(a) + read(b) + read(a)) % modulus, nil
		}
		return read(b) / 2, nil
	}
	it.source = newSlot(s, it.kind, func(t *Tracker) (int, error) {
		it.runs++
		return it.formula(func(dep *item) int {
			v := dep.Read(t)
			if want, _ := dep.model(map[*item]int{}); v != want {
				w.Errorf("a glitch: node %d is read as %d, and is %d", dep.ID(), v, want)
			}
			return v
		})
	}, opts)
	w.items = append(w.items, it)
}

func (w *world) set(s Scope, it *item, v int) {
	if it.cell != nil {
		it.value = v
		it.cell.Set(s, v)
	}
}

func (w *world) get(s Scope, it *item) {
	got, err := it.Get(s)
	want, ok := it.model(map[*item]int{})
	require.Equal(w, ok, err == nil, "node %d: %v", it.ID(), err)
	require.Equal(w, max(want, 0), got)
}

func (w *world) batch(f func(b *Batch)) (ops []lazily.Op) {
	w.deltas = nil
	for _, it := range w.items {
		it.runs = 0
	}
	w.g.Batch(f)
	require.LessOrEqual(w, len(w.deltas), 1)
	for _, d := range w.deltas {
		require.NotEmpty(w, d.Ops)
		ops = d.Ops
	}
	return ops
}

func (w *world) anything(b *Batch) {
	for range 1 + w.IntN(5) {
		switch n, it := w.IntN(20), w.pick(); {
		case n < 2:
			w.add(b)
		case n == 2 && w.faults:
			it.disposed = true
			it.Dispose(b)
		case n < 7:
			w.get(b, it)
		default:
			w.set(b, it, w.IntN(modulus))
		}
	}
}

func (w *world) setSome(b *Batch) {
	for range 1 + w.IntN(8) {
		w.set(b, w.pick(), w.IntN(modulus))
	}
}

func (w *world) values() map[*item]int {
	known := map[*item]int{}
	for _, it := range w.items {
		it.model(known)
	}
	return known
}

// eachWorld runs step many times on each of many graphs, with anything happening in between.
func eachWorld(t *testing.T, faults bool, step func(w *world)) {
	for seed := range uint64(30) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := &world{T: t, Rand: rand.New(rand.NewPCG(seed, 0)), g: New(nil), faults: faults, mirror: lazily.NewReceiver(nil)}
			for range 20 {
				w.add(w.g)
			}
			for range 10 {
				w.batch(w.anything)
			}
			defer w.g.Subscribe(func(d *lazily.Delta) {
				w.deltas = append(w.deltas, d)
				require.True(t, must(w.mirror.Apply(lazily.Message{Delta: d})).Applied)
			})()
			must(w.mirror.Apply(lazily.Message{Snapshot: w.g.Snapshot()}))
			for range 40 {
				w.batch(w.anything)
				step(w)
			}
		})
	}
}

func TestDeltasKeepAMirrorEqualToTheModel(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		want, have, values := w.g.Snapshot(), w.mirror.Snapshot(), w.values()
		for i, n := range have.Nodes {
			if w.mirror.Stale(n.ID) {
				have.Nodes[i].Value = lazily.Value{Opaque: true}
			}
		}
		want.Roots, have.Roots = nil, nil // a Delta cannot add one
		require.Equal(w, want, have)
		for _, it := range w.items {
			v, err := lazily.Get[int](w.mirror, it.ID())
			if err == nil || it.typed && values[it] >= 0 && (it.kind != kindSlot || !it.onDemand) {
				require.NoError(w, err)
				require.Equal(w, values[it], v)
			}
		}
	})
}

func TestCellGuard(t *testing.T) {
	eachWorld(t, false, func(w *world) {
		require.Empty(w, w.batch(func(b *Batch) {
			for _, it := range w.items {
				old := it.value
				w.set(b, it, w.IntN(modulus))
				w.set(b, it, old)
			}
		}))
		for _, it := range w.items {
			require.Zero(w, it.runs)
		}
	})
}

func TestMemoSuppression(t *testing.T) {
	suppressed := 0
	eachWorld(t, false, func(w *world) {
		w.batch(func(b *Batch) {
			for _, it := range w.items {
				w.get(b, it)
			}
		})
		before, edges := w.values(), w.g.Snapshot().Edges
		ops := w.batch(w.setSome)
		after := w.values()

		// A change starts at a cell, and stops at a memo that comes out equal.
		passes := map[lazily.NodeID]bool{}
		for _, it := range w.items {
			reached := slices.ContainsFunc(edges, func(e lazily.Edge) bool { return e.Dependent == it.ID() && passes[e.Dependency] })
			passes[it.ID()] = before[it] != after[it] || reached && it.kind == kindSlot
			if !reached {
				require.Zero(w, it.runs, "node %d", it.ID())
			} else if !passes[it.ID()] {
				suppressed++
			}
		}
		for _, op := range ops {
			require.True(w, op.Node.ID == 0 || passes[op.Node.ID], "%v of node %d", op.Type, op.Node.ID)
		}
	})
	require.Greater(t, suppressed, 100)
}

func TestCoalescedFrontier(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		seen := map[lazily.Edge]bool{}
		for _, op := range w.batch(w.setSome) {
			what := lazily.Edge{Dependent: max(op.Node.ID, op.Edge.Dependent), Dependency: op.Edge.Dependency}
			require.False(w, seen[what], "%v twice", what)
			seen[what] = true
		}
		for _, it := range w.items {
			require.LessOrEqual(w, it.runs, 1)
		}
	})
}

func TestSignalsAlwaysCarryAValue(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		before, ops := w.values(), map[lazily.NodeID]lazily.Op{}
		for _, op := range w.batch(w.setSome) {
			ops[op.Node.ID] = op
		}
		for it, v := range w.values() {
			if op := ops[it.ID()]; it.kind == kindSignal {
				require.NotEqual(w, lazily.OpInvalidate, op.Type)
				if it.typed && v >= 0 && v != before[it] {
					require.Equal(w, lazily.SlotValue(it.ID(), must(lazily.TypeOf[int]().Node(0, v)).Value), op)
				}
			}
		}
	})
}
