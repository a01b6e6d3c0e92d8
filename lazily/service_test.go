package lazily_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

const (
	shopTenants    = 3
	shopReplicas   = 2 * shopTenants
	callsPerCaller = 25
)

// A shop is a service with tenants. Each has a counter, orders that a command adds, and their total.
type shop struct {
	t     *testing.T
	codec lazily.Codec
	// placed outlasts a restart. Its keys are those of the orders.
	placed sync.Map
	// wider has Authorize grant one more prefix, which moves each peer to another audience.
	wider atomic.Bool

	// Only the test's own goroutine uses these.
	server   *lazily.Server
	graph    *graph.Graph
	counters [shopTenants]*graph.Cell[int]
}

func tenantOf(id lazily.PeerID) string { return fmt.Sprint("t", id%shopTenants) }

func (s *shop) options() lazily.Options {
	return lazily.Options{Codec: s.codec, MaxFrameBytes: 2 << 10, MaxMessageBytes: 1 << 20, BacklogBytes: 2 << 10, Heartbeat: true}
}

func (s *shop) authorize(_ context.Context, p *lazily.Peer) (lazily.Grants, error) {
	own := under(tenantOf(p.ID))
	if s.wider.Load() {
		own = must(own.WithPrefix("empty"))
	}
	return lazily.Grants{Read: own, Write: own, Commands: true, Identity: tenantOf(p.ID)}, nil
}

// restart serves a new graph that has the old one's values, under other IDs.
func (s *shop) restart(random *rand.Rand) {
	var counts [shopTenants]int
	if s.server != nil {
		s.server.Close()
		for i, counter := range s.counters {
			counts[i] = must(counter.Get(s.graph))
		}
	}

	g := graph.New(nil)
	orders := make(map[string]*graph.Collection[int])
	for _, i := range random.Perm(shopTenants) {
		tenant := tenantOf(lazily.PeerID(i))
		check := func(ctx context.Context, current, proposed int) error {
			assert.Equal(s.t, tenant, lazily.Identity(ctx))
			assert.Equal(s.t, current+1, proposed)
			return nil
		}
		s.counters[i] = graph.NewCell(g, counts[i], &graph.NodeOptions[int]{Key: tenant + "/counter", Check: check})
		orders[tenant] = must(graph.NewCollection[int](g, []string{tenant, "orders"}, nil))
		graph.NewSum(g, orders[tenant], func(v int) int { return v }, &graph.NodeOptions[int]{Key: tenant + "/total"})
	}
	for key := range s.placed.Range {
		tenant, name, _ := strings.Cut(fmt.Sprint(key), "/orders/")
		require.NoError(s.t, orders[tenant].Set(g, name, 1))
	}

	opts := s.options()
	opts.MaxOutcomes = 8
	opts.Authorize = s.authorize
	opts.OnCommand = func(ctx context.Context, c lazily.Command) error {
		time.Sleep(20 * time.Millisecond)
		tenant := lazily.Identity(ctx)
		_, ranBefore := s.placed.LoadOrStore(tenant+"/orders/"+c.Name, true)
		assert.False(s.t, ranBefore, c.Name)
		return orders[tenant].Set(g, c.Name, 1)
	}
	s.graph = g
	s.server = newServer(s.t, g, opts)
}

// visit returns a replica that fails the test if it is sent another tenant's node.
func (s *shop) visit(id lazily.PeerID, line *cable) *lazily.Replica {
	opts := s.options()
	opts.PeerID = id
	opts.OnMessage = func(m lazily.Message) {
		var nodes []lazily.Node
		if m.Snapshot != nil {
			nodes = m.Snapshot.Nodes
		} else {
			for _, op := range m.Delta.Ops {
				nodes = append(nodes, op.Node)
			}
		}
		for _, n := range nodes {
			assert.True(s.t, n.Key == "" || strings.HasPrefix(n.Key, tenantOf(id)+"/"), n.Key)
		}
	}
	return connect(s.t, line.dial, opts)
}

// A tally counts the answers to one tenant's edits.
type tally struct{ applied, unknown atomic.Int64 }

func (s *shop) increment(r *lazily.Replica, tenant string, answers *tally) {
	key := tenant + "/counter"
	var wanted int
	err := lazily.Update(s.t.Context(), r, key, func(old int) (int, error) {
		wanted = old + 1
		return wanted, nil
	})
	if errors.Is(err, lazily.ErrOutcomeUnknown) {
		answers.unknown.Add(1)
		return
	}
	if err == nil {
		answers.applied.Add(1)
	} else {
		assert.ErrorIs(s.t, err, lazily.ErrConflict)
	}
	assert.GreaterOrEqual(s.t, must(lazily.GetKey[int](r, key)), wanted, "the replica shows the edit that won")
}

func (s *shop) order(r *lazily.Replica, tenant, name string) {
	err := r.Call(s.t.Context(), lazily.Command{Name: name})
	if err != nil {
		assert.ErrorIs(s.t, err, lazily.ErrOutcomeUnknown)
		return
	}
	r.Read(func(view lazily.View) {
		_, isShown := lazily.Lookup(view, tenant+"/orders/"+name)
		assert.True(s.t, isShown, name)
		assert.Len(s.t, lazily.Under(view, tenant+"/orders"), must(lazily.GetKey[int](view, tenant+"/total")))
	})
}

// use makes calls of every kind.
func (s *shop) use(r *lazily.Replica, id lazily.PeerID, answers *tally, random *rand.Rand) {
	for range callsPerCaller {
		time.Sleep(time.Duration(random.IntN(3)) * 10 * time.Millisecond)
		switch random.IntN(6) {
		case 0:
			assert.NoError(s.t, r.Resync(s.t.Context()))
		case 1:
			err := lazily.Put(s.t.Context(), r, tenantOf(id+1)+"/counter", -1)
			assert.True(s.t, errors.Is(err, lazily.ErrNotFound) || errors.Is(err, lazily.ErrOutcomeUnknown), err)
		case 2, 3:
			s.order(r, tenantOf(id), fmt.Sprint(random.Uint64()))
		default:
			s.increment(r, tenantOf(id), answers)
		}
	}
}

// disturb cuts a connection, changes the grants, or restarts.
func (s *shop) disturb(lines []*cable, random *rand.Rand) {
	switch roll := random.IntN(20); {
	case roll == 0:
		s.restart(random)
		for _, line := range lines {
			line.move(inMemory(s.server))
		}
	case roll < 5:
		s.wider.Store(!s.wider.Load())
		s.server.Reauthorize()
	default:
		lines[random.IntN(len(lines))].move(inMemory(s.server))
	}
}

func TestTenantsRaceThroughCutsAndRestarts(t *testing.T) {
	for seed := range uint64(4) {
		synctest.Test(t, func(t *testing.T) { runShop(t, seed) })
	}
}

func runShop(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	s := &shop{t: t, codec: []lazily.Codec{lazily.JSON, lazily.Postcard}[seed%2]}
	s.restart(random)

	var answers [shopTenants]tally
	var callers sync.WaitGroup
	lines := make([]*cable, shopReplicas)
	replicas := make([]*lazily.Replica, shopReplicas)
	for i := range replicas {
		id := lazily.PeerID(shopTenants + i)
		lines[i] = &cable{to: inMemory(s.server)}
		replicas[i] = s.visit(id, lines[i])
		for range 2 {
			own := rand.New(rand.NewPCG(seed, random.Uint64()))
			callers.Go(func() { s.use(replicas[i], id, &answers[i%shopTenants], own) })
		}
	}
	for range 100 {
		time.Sleep(10 * time.Millisecond)
		s.disturb(lines, random)
	}
	callers.Wait()
	time.Sleep(time.Minute)

	for i, r := range replicas {
		tenant := tenantOf(lazily.PeerID(i))
		require.Equal(t, s.graph.SnapshotOf(nil, []string{tenant + "/"}).Nodes, r.Snapshot().Nodes)
		require.Zero(t, r.Stats().Gaps)

		count := int64(must(lazily.GetKey[int](r, tenant+"/counter")))
		own := &answers[i%shopTenants]
		require.Positive(t, own.applied.Load())
		require.GreaterOrEqual(t, count, own.applied.Load())
		require.LessOrEqual(t, count, own.applied.Load()+own.unknown.Load())
	}
}
