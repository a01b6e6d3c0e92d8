package integration

import (
	"context"
	"fmt"
	"net"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/gs1/gs1nats"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilynats"
)

func (b *broker) feed(opts *gs1.Options) (_ *gs1.Feed, url string) {
	feed := must(gs1nats.OpenFeed(within(b, time.Minute), b.connect(), "news", &gs1nats.Options{GS1: opts}))
	web := httptest.NewServer(gs1http.SSE(feed, nil))
	b.Cleanup(func() { feed.Close(); web.Close() })
	return feed, web.URL
}

func follow(t *testing.T, url string, opts *gs1.Options) *gs1.Follower {
	f := must(gs1http.Follow(t.Context(), url, &gs1http.Options{GS1: opts}))
	t.Cleanup(func() { f.Close() })
	return f
}

func TestAClientResumesOnAnyReplicaOfAFeed(t *testing.T) {
	t.Parallel()
	b, ctx := startBroker(t, 1, "max_payload: 65536"), within(t, 2*time.Minute)
	first, firstURL := b.feed(nil)
	second, secondURL := b.feed(nil)
	large := noise64(3 << 20)
	var publishers sync.WaitGroup
	for sid, feed := range []*gs1.Feed{first, second} {
		publishers.Go(func() {
			for step := range 50 {
				assert.NoError(t, feed.Stream(uint64(sid)).Set(ctx, map[string]any{"step": step, "large": large[:sid*len(large)]}))
			}
		})
	}
	publishers.Wait()

	_, lateURL := b.feed(nil)
	var cursor string
	next := map[uint64]uint64{}
	for i := range 10 { // each time on another replica
		f := follow(t, []string{firstURL, secondURL, lateURL}[i%3], &gs1.Options{Cursor: cursor, Raw: true})
		for range 10 {
			u := must(f.Recv(ctx))
			require.Equal(t, next[u.SID], u.Seq)
			next[u.SID]++
		}
		cursor = f.Cursor()
	}
	require.Equal(t, map[uint64]uint64{0: 50, 1: 50}, next)
	for u, err := range follow(t, lateURL, nil).All(ctx) {
		if require.NoError(t, err); u.SID == 1 && u.Seq == 49 {
			state, _ := second.Stream(1).State()
			require.True(t, state.Equal(u.State))
			break
		}
	}
}

func TestAFeedIsTrimmedAndWaitsOutItsBroker(t *testing.T) {
	t.Parallel()
	b, ctx, opts := startBroker(t, 1, "max_payload: 65536"), within(t, 2*time.Minute), &gs1.Options{LogBytes: 400 << 10}
	feed, _ := b.feed(opts)
	_, url := b.feed(opts)
	require.NoError(t, feed.Stream(1).Set(ctx, "the state"))
	for range 100 {
		require.NoError(t, feed.Stream(2).Row(ctx, noise64(100<<10)))
	}
	js := b.connect()
	require.Eventually(t, func() bool {
		return must(js.Stream(ctx, "OBJ_triwire_feed_news")).CachedInfo().State.Bytes < 1<<20 && must(js.Stream(ctx, "triwire_feed_news")).CachedInfo().State.Msgs < 20
	}, time.Minute, 20*time.Millisecond)

	b.kill(0)
	brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, feed.Stream(3).Row(brief, "perhaps"), context.DeadlineExceeded)
	published := make(chan error)
	go func() { published <- feed.Stream(1).End(ctx) }()
	b.start(0)
	require.NoError(t, <-published)
	_, lateURL := b.feed(opts)
	for _, url := range []string{url, lateURL} {
		for u := range follow(t, url, nil).All(ctx) { //nolint:errcheck // it is told that it is late
			if require.NoError(t, ctx.Err()); u.Final {
				require.Contains(t, u.State.String(), "the state")
				break
			}
		}
	}
}

func (b *broker) replica(opts *lazilynats.Options, serverOpts *lazily.Options) *lazily.Replica {
	relay := must(lazilynats.OpenRelay(within(b, time.Minute), b.connect(), "shop", opts))
	server := lazily.NewServer(relay, serverOpts)
	near, far := net.Pipe()
	go server.ServeConn(b.Context(), far) //nolint:errcheck // the replica tells
	r := must(lazily.Attach(b.Context(), near, nil))
	b.Cleanup(func() { _, _, _ = r.Close(), server.Close(), relay.Close() })
	return r
}

func granting(g lazily.Grants) func(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return func(context.Context, *lazily.Peer) (lazily.Grants, error) { return g, nil }
}

func awaitView(t *testing.T, r *lazily.Replica, source lazily.Producer, read lazily.NodeSet) {
	t.Helper()
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		want, have := lazily.Grants{Read: read}.Filter(lazily.Message{Snapshot: source.Snapshot()}).Snapshot, r.Snapshot()
		assert.True(c, assert.ObjectsAreEqual([]any{want.Epoch, want.Nodes, want.Edges}, []any{have.Epoch, have.Nodes, have.Edges}), "epochs %d and %d", want.Epoch, have.Epoch)
	}, time.Minute, 20*time.Millisecond)
}

// A counting producer tells how often it was disturbed.
type counting struct {
	*graph.Graph
	snapshots atomic.Int32
}

func (c *counting) Snapshot() *lazily.Snapshot {
	c.snapshots.Add(1)
	return c.Graph.Snapshot()
}

func TestRelaysServeAGraphAndPassWritesBack(t *testing.T) {
	t.Parallel()
	b, ctx := startBroker(t, 1, "max_payload: 65536"), within(t, 2*time.Minute)
	opts, refusals := &lazilynats.Options{SnapshotBytes: 1000, BacklogBytes: 1 << 20}, make(chan lazily.Refusal, 1)
	g, all, some := &counting{Graph: graph.New(nil)}, lazily.AllNodes(), lazily.Nodes(1, 3)
	n, text := graph.NewCell(g, 0, nil), graph.NewCell(g, "", nil)
	graph.NewSignal(g, func(t *graph.Tracker) (int, error) { return n.Read(t) + len(text.Read(t)), nil }, nil)
	early := b.replica(opts, &lazily.Options{Authorize: granting(lazily.Grants{Read: some})})
	owner := must(lazilynats.Own(ctx, b.connect(), "shop", g, opts))
	awaitView(t, early, g.Graph, some)
	for i := range 300 {
		n.Set(g, i+1)
	}
	awaitView(t, early, g.Graph, some)
	require.Equal(t, lazily.ReplicaStats{Live: true, Connects: 1, Snapshots: 2, Deltas: 300}, early.Stats(), "it passes over the periodic Snapshots")
	require.Eventually(t, func() bool { return g.snapshots.Load() > 1 }, time.Minute, time.Millisecond)

	late := b.replica(opts, &lazily.Options{
		Authorize: granting(lazily.Grants{Read: all, Write: all}), OnRefused: func(_ *lazily.Peer, r lazily.Refusal) { refusals <- r },
	})
	require.Equal(t, 300, must(lazily.Get[int](late, 3)))
	large := noise64(1 << 20)
	require.NoError(t, late.Write(ctx, must(lazily.TypeOf[string]().Node(2, large)), must(lazily.TypeOf[int]().Node(3, 5))))
	require.Equal(t, lazily.Refusal{Node: 3, Err: lazily.ErrNotCell}, <-refusals)
	require.Equal(t, 300+len(large), must(lazily.Get[int](mustResync(ctx, late), 3)))

	// The graph is not held up while the broker is away.
	b.kill(0)
	for i := range 50 {
		text.Set(g, large[i:])
	}
	b.start(0)
	awaitView(t, early, g.Graph, some)
	awaitView(t, late, g.Graph, all)
	disturbed := g.snapshots.Load()
	awaitView(t, b.replica(opts, &lazily.Options{Authorize: granting(lazily.Grants{Read: all})}), g.Graph, all)
	require.Equal(t, disturbed, g.snapshots.Load())

	// A new owner replaces the old, and all that it published.
	next := graph.New(nil)
	cell := graph.NewCell(next, "new", nil)
	successor := must(lazilynats.Own(ctx, b.connect(), "shop", next, opts))
	n.Set(g, -1)
	require.ErrorIs(t, owner.Wait(ctx), lazilynats.ErrReplaced)
	awaitView(t, late, next, all)
	require.NoError(t, lazily.Set(ctx, late, 1, "written"))
	mustResync(ctx, late)
	require.Equal(t, "written", must(cell.Get(next)))
	for i := range 100 {
		cell.Set(next, fmt.Sprint(i))
	}
	require.NoError(t, successor.Shutdown(ctx))
	require.NoError(t, successor.Close())
	last := must(lazilynats.Own(ctx, b.connect(), "other", next, opts))
	require.NoError(t, last.Close())
	require.ErrorIs(t, last.Wait(ctx), lazily.ErrClosed)
	awaitView(t, early, next, some)
	b.holds(0, "OBJ_triwire_graph_shop")
}

func mustResync(ctx context.Context, r *lazily.Replica) *lazily.Replica {
	return must(r, r.Resync(ctx))
}
