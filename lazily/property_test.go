package lazily_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// A scene is a random graph with replicas. Each ID, tag and value in it is unlike any other.
type scene struct {
	*testing.T
	*rand.Rand
	codec    lazily.Codec
	keys     map[lazily.NodeID]string // This is empty unless the scene grants by prefix.
	g        *graph.Graph
	server   *lazily.Server
	unused   []lazily.NodeID
	ids      []lazily.NodeID
	nodes    []sceneNode
	cells    []*graph.Cell[string]
	watchers []*watcher

	mu sync.Mutex // guards the watchers' fields
}

type sceneNode interface {
	Read(*graph.Tracker) string
	Dispose(graph.Scope)
}

type watcher struct {
	cable
	replica  *lazily.Replica
	grants   lazily.Grants
	ever     lazily.NodeSet // what it could read at some time
	wire     []byte
	slow     bool
	secrets  []string                      // values set while it could not read them, and replaced before it could
	observed map[lazily.NodeID]lazily.Node // as its Changes have it
	edges    map[lazily.Edge]bool
}

func (s *scene) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *scene) add(scope graph.Scope) {
	if len(s.unused) == 0 {
		return
	}
	id, wire := s.unused[0], lazily.TypeOf[string]()
	s.unused, wire.Tag = s.unused[1:], fmt.Sprintf("tag-%x", uint64(id))
	opts := &graph.NodeOptions[string]{ID: id, Key: s.keys[id], Type: wire, OnDemand: s.IntN(2) == 0}
	if len(s.nodes) < 3 || s.IntN(3) == 0 {
		s.cells = append(s.cells, graph.NewCell(scope, valueOf(id, 0), opts))
		s.nodes = append(s.nodes, s.cells[len(s.cells)-1])
		return
	}
	a, b := s.nodes[s.IntN(len(s.nodes))], s.nodes[s.IntN(len(s.nodes))]
	kinds := [...]func(graph.Scope, func(*graph.Tracker) (string, error), *graph.NodeOptions[string]) *graph.Slot[string]{
		graph.NewSlot[string], graph.NewMemo[string], graph.NewSignal[string],
	}
	s.nodes = append(s.nodes, kinds[s.IntN(3)](scope, func(t *graph.Tracker) (string, error) {
		v := a.Read(t)
		if v[len(v)-1]%2 == 0 {
			v = b.Read(t)
		}
		return valueOf(id, uint64(v[len(v)-1]%4)), nil
	}, opts))
}

func valueOf(id lazily.NodeID, n uint64) string { return fmt.Sprintf("value-%x-%d", uint64(id), n) }

func (s *scene) regrant(w *watcher) {
	var ids []lazily.NodeID
	for _, id := range s.ids[:len(s.ids)*2/3] { // the rest stay hidden
		if s.IntN(2) == 0 {
			ids = append(ids, id)
		}
	}
	read := lazily.Nodes(ids...)
	if len(s.keys) > 0 {
		read, ids = s.withTenant(ids[:len(ids)/4])
	}
	s.locked(func() {
		w.grants, w.ever = lazily.Grants{Read: read, Write: lazily.AllNodes()}, w.ever.With(ids...)
	})
}

// giveKeys puts the nodes that may be granted under three tenants, and the rest under keys that look like theirs.
func (s *scene) giveKeys() {
	s.keys = make(map[lazily.NodeID]string)
	for i, id := range s.ids {
		format := "shop/t%d/%x"
		if i >= len(s.ids)*2/3 {
			format = []string{"shop/t%dx/%x", "shop/t%d%x", "old/shop/t%d/%x", "shop/T%d/%x"}[i%4]
		}
		s.keys[id] = fmt.Sprintf(format, i%3, uint64(id))
	}
}

// withTenant returns the set of ids and one tenant's prefix, and the IDs of all that it is meant to have.
func (s *scene) withTenant(ids []lazily.NodeID) (lazily.NodeSet, []lazily.NodeID) {
	tenant := s.IntN(3)
	set := must(lazily.Nodes(ids...).WithPrefix("shop", fmt.Sprint("t", tenant)))
	for i := tenant; i < len(s.ids)*2/3; i += 3 {
		ids = append(ids, s.ids[i])
	}
	return set, ids
}

func (s *scene) watch(index int) {
	w := &watcher{observed: map[lazily.NodeID]lazily.Node{}, edges: map[lazily.Edge]bool{}}
	s.regrant(w)
	s.locked(func() { s.watchers = append(s.watchers, w) })
	w.to = func(ctx context.Context) (io.ReadWriteCloser, error) {
		return tapped{must(inMemory(s.server)(ctx)), func(b []byte) {
			var slow bool
			if s.locked(func() { w.wire, slow = append(w.wire, b...), w.slow }); slow {
				time.Sleep(time.Second)
			}
		}}, nil
	}
	w.replica = connect(s, w.dial, lazily.Options{Codec: s.codec, PeerID: lazily.PeerID(index + 1)})
	go func() {
		for change := range w.replica.Changes(s.Context()) { //nolint:errcheck // it ends with the test
			s.locked(func() { w.observe(change) })
		}
	}()
}

func (w *watcher) observe(change lazily.Change) {
	for _, n := range append(change.Added, change.Changed...) {
		w.observed[n.ID] = n
	}
	for _, n := range change.Removed {
		delete(w.observed, n.ID)
	}
	for _, e := range change.AddedEdges {
		w.edges[e] = true
	}
	for _, e := range change.RemovedEdges {
		delete(w.edges, e)
	}
}

func (s *scene) step() {
	w, cell := s.watchers[s.IntN(len(s.watchers))], s.cells[s.IntN(len(s.cells))]
	switch s.IntN(12) {
	case 0:
		w.move(w.to)
	case 1:
		s.regrant(w)
		s.server.Reauthorize()
		secret := valueOf(cell.ID(), s.Uint64())
		if cell.Set(s.g, secret); !w.grants.Read.HasNode(lazily.Node{ID: cell.ID(), Key: s.keys[cell.ID()]}) {
			w.secrets = append(w.secrets, secret)
		}
		cell.Set(s.g, valueOf(cell.ID(), 1))
	case 2:
		s.locked(func() { w.slow = !w.slow })
	case 3:
		_ = w.replica.Write(s.Context(), lazily.Node{ID: cell.ID(), Value: text(valueOf(cell.ID(), s.Uint64()))}) // it may have been cut off
	case 4:
		time.Sleep(time.Duration(s.IntN(300)) * time.Millisecond)
	default:
		s.g.Batch(func(b *graph.Batch) {
			for range 1 + s.IntN(4) {
				cell := s.cells[s.IntN(len(s.cells))]
				cell.Set(b, valueOf(cell.ID(), s.Uint64N(10)))
			}
			if s.IntN(4) == 0 {
				s.add(b)
			} else if s.IntN(15) == 0 {
				s.nodes[s.IntN(len(s.nodes))].Dispose(b)
			}
		})
	}
}

func eachScene(t *testing.T, check func(s *scene, w *watcher)) {
	for seed := range uint64(58) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := &scene{T: t, Rand: rand.New(rand.NewPCG(seed, 0)), codec: lazily.Codec(seed % 3), g: graph.New(nil)}
				for range 30 {
					s.ids = append(s.ids, lazily.NodeID(1<<50+s.Uint64N(1<<50)))
				}
				if seed >= 40 {
					s.giveKeys()
				}
				s.unused = append(s.unused, s.ids...)
				s.Shuffle(len(s.unused), func(i, j int) { s.unused[i], s.unused[j] = s.unused[j], s.unused[i] })
				for range 12 {
					s.add(s.g)
				}
				s.server = newServer(t, s.g, lazily.Options{Codec: s.codec, BacklogBytes: 3000, Authorize: func(_ context.Context, p *lazily.Peer) (g lazily.Grants, _ error) {
					s.locked(func() { g = s.watchers[p.ID-1].grants })
					return g, nil
				}})
				for i := range 3 {
					s.watch(i)
				}
				for range 150 {
					s.step()
				}
				time.Sleep(time.Minute) // of the test's own clock, which moves only once all is quiet
				for _, w := range s.watchers {
					s.locked(func() { check(s, w) })
				}
			})
		})
	}
}

func TestEveryReplicaEndsWithItsPermittedView(t *testing.T) {
	var reconnects, overflows int64
	eachScene(t, func(s *scene, w *watcher) {
		want, have := w.grants.Filter(lazily.Message{Snapshot: s.g.Snapshot()}).Snapshot, w.replica.Snapshot()
		if len(s.keys) > 0 {
			want = asATenantHasIt(want, have.Epoch, s.codec)
		}
		require.Len(s, w.observed, len(have.Nodes))
		require.Len(s, w.edges, len(have.Edges))
		for _, e := range have.Edges {
			require.True(s, w.edges[e])
		}
		for i, n := range have.Nodes {
			if require.Equal(s, n, w.observed[n.ID]); w.replica.Stale(n.ID) {
				have.Nodes[i].Value = lazily.Value{Opaque: true} // as a Snapshot has it
			}
		}
		require.Subset(s, want.Roots, have.Roots, "a Delta cannot add one")
		have.Roots = want.Roots
		require.Equal(s, want, have)
		reconnects, overflows = reconnects+w.replica.Stats().Connects-1, overflows+s.server.Stats().Overflows
	})
	require.Positive(t, min(reconnects, overflows))
}

func TestNothingOfAHiddenNodeIsOnTheWire(t *testing.T) {
	var shown, secrets int
	eachScene(t, func(s *scene, w *watcher) {
		hasValue := func(v string) bool {
			if s.codec == lazily.JSON {
				v = strings.ReplaceAll(strings.Trim(fmt.Sprintf("%d", []byte(v)), "[]"), " ", ",")
			}
			return bytes.Contains(w.wire, []byte(v))
		}
		for _, id := range s.ids {
			number := binary.AppendUvarint(nil, uint64(id)) // an edge would have it too
			if s.codec == lazily.JSON {
				number = fmt.Append(nil, id)
			}
			traces := [...]bool{bytes.Contains(w.wire, number), bytes.Contains(w.wire, fmt.Appendf(nil, "tag-%x", uint64(id))), hasValue(fmt.Sprintf("value-%x", uint64(id)))}
			if !w.ever.Has(id) {
				require.Zero(s, traces, id)
				require.NotContains(s, string(w.wire), fmt.Sprintf("%x", uint64(id)), "its key")
			} else if traces == [...]bool{true, true, true} {
				shown++
			}
		}
		for _, secret := range w.secrets {
			require.False(s, hasValue(secret))
			secrets++
		}
	})
	require.Greater(t, min(shown, secrets), 100, "the search has to be able to find something")
}
