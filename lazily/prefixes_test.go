package lazily_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

func under(segments ...string) lazily.NodeSet { return must(lazily.Nodes().WithPrefix(segments...)) }

func keyed(id lazily.NodeID, key, value string) lazily.Node {
	return lazily.Node{ID: id, Key: key, TypeTag: "string", Value: text(value)}
}

func addCell(id lazily.NodeID, key, value string) []lazily.Op {
	return []lazily.Op{lazily.NodeAdd(keyed(id, key, value)), lazily.CellSet(id, text(value))}
}

// byPeerID lets each peer read and write the set that its ID counts to, from 1.
func byPeerID(sets ...lazily.NodeSet) func(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return func(_ context.Context, p *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: sets[p.ID-1], Write: sets[p.ID-1]}, nil
	}
}

// asATenantHasIt gives a filtered Snapshot the epoch of a peer that reads by prefix, and the keys of its codec.
func asATenantHasIt(s *lazily.Snapshot, epoch uint64, codec lazily.Codec) *lazily.Snapshot {
	s.Epoch = epoch
	if codec == lazily.Binary {
		for i := range s.Nodes {
			s.Nodes[i].Key = ""
		}
	}
	return s
}

func TestPrefixIsOfWholeSegments(t *testing.T) {
	ann := under("shop", "ann")
	for key, want := range map[string]bool{
		"shop/ann/total": true, "shop/ann/orders/7": true,
		"": false, "shop": false, "shop/ann": false, "shop/anna/total": false, "shop/an/n": false, "x/shop/ann/total": false,
	} {
		require.Equal(t, want, ann.HasNode(lazily.Node{ID: 1, Key: key}), key)
	}
	require.False(t, ann.Has(1))

	for _, segments := range [][]string{
		nil, {""}, {"shop", ""}, {"shop", "ann/orders"}, {"shop", "/"}, {"shop/"}, {"\xff"}, {strings.Repeat("x", 1025)},
	} {
		set, err := lazily.AllNodes().WithPrefix(segments...)
		require.ErrorIs(t, err, lazily.ErrInvalid, segments)
		require.Zero(t, set)
	}
}

func TestSetsWithPrefixesCompare(t *testing.T) {
	require.True(t, must(under("a").WithPrefix("b")).With(1) == must(must(lazily.Nodes(1).WithPrefix("b")).WithPrefix("a")))
	require.True(t, must(under("a", "b").WithPrefix("a")) == under("a"))
	require.True(t, must(under("a").WithPrefix("a", "b")) == under("a"))
	require.True(t, must(lazily.AllNodes().WithPrefix("a")) == lazily.AllNodes())
	require.False(t, under("a") == under("b"))

	node := keyed(3, "a/x", "")
	require.False(t, under("a").With(3).Without(3).HasNode(node))
	require.True(t, under("a").Without(3).With(3).HasNode(node))
	require.True(t, under("a").Without(4).HasNode(node))
}

func TestManyPrefixesInOneSet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	path := func() (segments []string) {
		for range 2 + random.IntN(3) {
			segments = append(segments, []string{"a", "a.", "a0", "aa", "é", "b"}[random.IntN(6)])
		}
		return segments
	}

	var set lazily.NodeSet
	var prefixes []string
	for range 60 {
		segments := path()
		set = must(set.WithPrefix(segments...))
		prefixes = append(prefixes, strings.Join(segments, "/")+"/")
		for range 50 {
			key := strings.Join(path(), "/")
			want := slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
			require.Equal(t, want, set.HasNode(lazily.Node{Key: key}), key)
		}
	}
}

func TestFilterGoesByTheKeysInTheMessage(t *testing.T) {
	grants := lazily.Grants{Read: under("a")}
	snapshot := &lazily.Snapshot{
		Nodes: []lazily.Node{keyed(1, "a/x", "replaced"), keyed(1, "b/x", "1"), keyed(2, "b/y", "replaced"), keyed(2, "a/y", "2")},
		Edges: []lazily.Edge{{Dependent: 2, Dependency: 1}},
		Roots: []lazily.NodeID{1, 2},
	}
	want := &lazily.Snapshot{Nodes: snapshot.Nodes[3:], Roots: []lazily.NodeID{2}}
	require.Equal(t, want, grants.Filter(lazily.Message{Snapshot: snapshot}).Snapshot)

	ops := slices.Concat(addCell(1, "a/x", "1"), addCell(1, "b/x", "2"), []lazily.Op{lazily.Invalidate(2)})
	require.Equal(t, ops[:2], grants.Filter(lazily.Message{Delta: &lazily.Delta{Ops: ops}}).Delta.Ops)
}

func TestNewNodesUnderAPrefixNeedNoReauthorize(t *testing.T) {
	for _, codec := range []lazily.Codec{lazily.JSON, lazily.Postcard, lazily.Binary} {
		synctest.Test(t, func(t *testing.T) {
			g := graph.New(nil)
			var refused []lazily.Refusal
			s := newServer(t, g, lazily.Options{
				Codec:     codec,
				Authorize: byPeerID(under("ann")),
				OnRefused: func(_ *lazily.Peer, r lazily.Refusal) { refused = append(refused, r) },
			})
			ann := connect(t, inMemory(s), lazily.Options{Codec: codec, PeerID: 1})

			hers := graph.NewCell(g, "hers", &graph.NodeOptions[string]{Key: "ann/1"})
			other := graph.NewCell(g, "other", &graph.NodeOptions[string]{Key: "anna/1"})
			for _, id := range []lazily.NodeID{hers.ID(), other.ID(), 99} {
				require.NoError(t, lazily.Set(t.Context(), ann, id, "set"))
			}
			synctest.Wait()

			require.Equal(t, []string{"set"}, values(ann))
			require.Equal(t, "other", must(other.Get(g)))
			require.Equal(t, []lazily.Refusal{{Node: other.ID(), Err: lazily.ErrDenied}, {Node: 99, Err: lazily.ErrDenied}}, refused)
			require.EqualValues(t, []int64{1, 2}, []int64{s.Stats().Snapshots, s.Stats().Deltas})
		})
	}
}

// An overtaken producer has something happen between the check of a write and the write.
type overtaken struct {
	lazily.Producer
	meanwhile func()
}

func (o overtaken) Write(ctx context.Context, cells []lazily.Node) []lazily.Refusal {
	o.meanwhile()
	return o.Producer.Write(ctx, cells)
}

func TestWriteDoesNotFollowAnIDToAnotherKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state := new(lazily.State)
		require.NoError(t, state.Apply(addCell(1, "a/x", "a's")...))
		producer := overtaken{state, func() { _ = state.Apply(addCell(1, "b/x", "b's")...) }}
		s := newServer(t, producer, lazily.Options{Authorize: byPeerID(under("a"))})
		r := connect(t, inMemory(s), lazily.Options{PeerID: 1})

		require.NoError(t, lazily.Set(t.Context(), r, 1, "set"))
		synctest.Wait()
		require.Equal(t, []lazily.Node{keyed(1, "b/x", "b's")}, state.Snapshot().Nodes)
		require.EqualValues(t, 1, s.Stats().Refusals)
	})
}

// A churn is a State whose few IDs move between tenants all the time, also while a Snapshot is taken.
// A value names the tenant whose node it was given to.
type churn struct {
	state *lazily.State

	mu     sync.Mutex // This guards the fields below.
	random *rand.Rand
	owners map[lazily.NodeID]string
	paused bool
}

const churnIDs = 12

var churnTenants = []string{"ann", "anna", "bob"}

func (c *churn) step() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.paused {
		return
	}
	if c.random.IntN(25) == 0 {
		_ = c.state.Replace(c.state.Snapshot())
		return
	}

	var ops []lazily.Op
	for range 1 + c.random.IntN(3) {
		ops = append(ops, c.opLocked())
	}
	_ = c.state.Apply(ops...)
}

func (c *churn) opLocked() lazily.Op {
	id := lazily.NodeID(1 + c.random.IntN(churnIDs))
	other := lazily.NodeID(1 + c.random.IntN(churnIDs))
	value := func() string { return fmt.Sprint(c.owners[id], ":", c.random.Int()) }
	switch c.random.IntN(12) {
	case 0, 1:
		c.owners[id] = churnTenants[c.random.IntN(len(churnTenants))]
		return lazily.NodeAdd(keyed(id, fmt.Sprint(c.owners[id], "/", id), value()))
	case 2:
		delete(c.owners, id)
		return lazily.NodeRemove(id)
	case 3, 4:
		return lazily.EdgeAdd(id, other)
	case 5:
		return lazily.EdgeRemove(id, other)
	case 6:
		return lazily.Invalidate(id)
	}
	return lazily.CellSet(id, text(value()))
}

// A racing producer goes on changing just before and just after each Snapshot.
type racing struct {
	lazily.Producer
	churn *churn
}

func (r racing) Snapshot() *lazily.Snapshot {
	r.churn.step()
	defer r.churn.step()
	return r.churn.state.Snapshot()
}

type racingPartial struct{ racing }

func (r racingPartial) Self() lazily.Producer { return r }

func (r racingPartial) SnapshotOf(ids []lazily.NodeID, prefixes []string) *lazily.Snapshot {
	r.churn.step()
	defer r.churn.step()
	return r.churn.state.SnapshotOf(ids, prefixes)
}

// A tenantAudit follows what one tenant's replica is sent, and notes all that is not that tenant's.
type tenantAudit struct {
	tenant string
	known  map[lazily.NodeID]bool
	leaks  []any
}

func (a *tenantAudit) see(m lazily.Message) {
	var ops []lazily.Op
	if s := m.Snapshot; s != nil {
		a.known = make(map[lazily.NodeID]bool)
		for _, n := range s.Nodes {
			ops = append(ops, lazily.NodeAdd(n))
		}
		for _, e := range s.Edges {
			ops = append(ops, lazily.EdgeAdd(e.Dependent, e.Dependency))
		}
		for _, id := range s.Roots {
			ops = append(ops, lazily.Invalidate(id))
		}
	} else if ops = m.Delta.Ops; len(ops) == 0 {
		a.leaks = append(a.leaks, "an empty Delta")
	}

	for _, op := range ops {
		if !a.isOwn(op) {
			a.leaks = append(a.leaks, op)
		}
	}
}

func (a *tenantAudit) isOwn(op lazily.Op) bool {
	n := op.Node
	hasOwnValue := n.Value.Opaque || strings.HasPrefix(string(n.Value.Payload), a.tenant+":")
	switch op.Type {
	case lazily.OpNodeAdd:
		a.known[n.ID] = true
		return hasOwnValue && (n.Key == "" || strings.HasPrefix(n.Key, a.tenant+"/"))
	case lazily.OpNodeRemove:
		defer delete(a.known, n.ID)
		return a.known[n.ID]
	case lazily.OpEdgeAdd, lazily.OpEdgeRemove:
		return a.known[op.Edge.Dependent] && a.known[op.Edge.Dependency]
	case lazily.OpInvalidate:
		return a.known[n.ID]
	}
	return a.known[n.ID] && hasOwnValue
}

func TestIDsThatMoveBetweenTenantsLeakNothing(t *testing.T) {
	var deltas, overflows int64
	for seed := range uint64(30) {
		synctest.Test(t, func(t *testing.T) {
			t.Log("seed", seed)
			stats := runChurn(t, seed)
			deltas += stats.Deltas
			overflows += stats.Overflows
		})
	}
	require.Positive(t, min(deltas, overflows))
}

func runChurn(t *testing.T, seed uint64) lazily.ServerStats {
	c := &churn{state: new(lazily.State), random: rand.New(rand.NewPCG(seed, 0)), owners: map[lazily.NodeID]string{}}
	var producer lazily.Producer = racing{c.state, c}
	if seed%2 == 0 {
		producer = racingPartial{racing{c.state, c}}
	}
	codec := lazily.Codec(seed % 3)
	sets := []lazily.NodeSet{under(churnTenants[0]), under(churnTenants[1]), under(churnTenants[2])}
	s := newServer(t, producer, lazily.Options{Codec: codec, BacklogBytes: 1000, Authorize: byPeerID(sets...)})

	// Each tenant has two replicas, of which the second is slow.
	audits := make(map[*lazily.Replica]*tenantAudit)
	for i := range 2 * len(sets) {
		audit := &tenantAudit{tenant: churnTenants[i/2]}
		dial := func(ctx context.Context) (io.ReadWriteCloser, error) {
			return tapped{must(inMemory(s)(ctx)), func([]byte) { time.Sleep(time.Duration(i%2) * 30 * time.Millisecond) }}, nil
		}
		r := connect(t, dial, lazily.Options{Codec: codec, PeerID: lazily.PeerID(1 + i/2), OnMessage: audit.see})
		audits[r] = audit
	}

	for range 8 {
		c.pause(false)
		for i := range 30 {
			c.step()
			time.Sleep(time.Duration(i%3) * time.Millisecond)
		}
		c.pause(true)
		time.Sleep(time.Minute)
		synctest.Wait()

		for r, audit := range audits {
			require.Empty(t, audit.leaks)
			require.Zero(t, r.Stats().Gaps)
			requireShare(t, r, c.state, under(audit.tenant), codec)
		}
	}
	return s.Stats()
}

func (c *churn) pause(paused bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.paused = paused
}

// requireShare checks that a replica has just the nodes and edges of a set.
func requireShare(t *testing.T, r *lazily.Replica, producer lazily.Producer, read lazily.NodeSet, codec lazily.Codec) {
	t.Helper()
	have := r.Snapshot()
	for i, n := range have.Nodes {
		if r.Stale(n.ID) {
			have.Nodes[i].Value = lazily.Value{Opaque: true}
		}
	}
	share := lazily.Grants{Read: read}.Filter(lazily.Message{Snapshot: producer.Snapshot()}).Snapshot
	want := asATenantHasIt(share, have.Epoch, codec)
	require.Equal(t, want.Nodes, have.Nodes)
	require.Equal(t, want.Edges, have.Edges)
}

// A forgetful producer leaves out Deltas on demand.
type forgetful struct {
	*lazily.State
	forgets *bool
}

func (f forgetful) Subscribe(publish func(*lazily.Delta)) func() {
	return f.State.Subscribe(func(d *lazily.Delta) {
		if !*f.forgets {
			publish(d)
		}
	})
}

func TestGapInTheProducersDeltasDoesNotLeaveOldKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		producer := forgetful{new(lazily.State), new(bool)}
		require.NoError(t, producer.Apply(addCell(1, "a/x", "a:1")...))
		audit := &tenantAudit{tenant: "a"}
		s := newServer(t, producer, lazily.Options{Authorize: byPeerID(under("a"))})
		r := connect(t, inMemory(s), lazily.Options{PeerID: 1, OnMessage: audit.see})

		*producer.forgets = true
		require.NoError(t, producer.Apply(addCell(1, "b/x", "b:1")...))
		*producer.forgets = false
		require.NoError(t, producer.Apply(lazily.CellSet(1, text("b:2"))))
		synctest.Wait()
		require.Empty(t, audit.leaks)
		require.Empty(t, values(r))
	})
}
