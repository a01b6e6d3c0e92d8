package integration

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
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

// grants are by peer ID, which is good enough on loopback.
var grants = map[lazily.PeerID]lazily.Grants{
	1: {Read: lazily.AllNodes(), Write: lazily.Nodes(3)},
	2: {Read: lazily.Nodes(1, 4)},
}

// TestMain lets the test binary be a lazily relay, so that it can be killed.
func TestMain(m *testing.M) {
	url, ctx := os.Getenv("RELAY_OF"), context.Background()
	if url == "" {
		os.Exit(m.Run())
	}
	relay, ln := must(lazilynats.OpenRelay(ctx, connectNATS(url), "shop", nil)), must(lazily.Listen(ctx, "tcp://127.0.0.1:0", nil))
	fmt.Println("listening on", ln.Addr())
	panic(lazily.NewServer(relay, &lazily.Options{
		Authorize: func(_ context.Context, p *lazily.Peer) (lazily.Grants, error) { return grants[p.ID], nil },
	}).Serve(ctx, ln))
}

// firstAlive stands for a load balancer.
func firstAlive(ctx context.Context, servers []child) (conn net.Conn, err error) {
	for _, server := range servers {
		if conn, err = new(net.Dialer).DialContext(ctx, "tcp", server.says); err == nil {
			break
		}
	}
	return conn, err
}

// A load is steady work, whose progress the test can wait for.
type load struct {
	done atomic.Int64
	stop atomic.Bool
	wait func()
}

func startLoad(step func(n int64)) *load {
	l, running := new(load), new(sync.WaitGroup)
	running.Go(func() {
		for pace := time.Tick(20 * time.Millisecond); !l.stop.Load(); <-pace {
			step(l.done.Load())
			l.done.Add(1)
		}
	})
	l.wait = running.Wait
	return l
}

type cluster struct {
	*testing.T
	*broker
	ctx    context.Context
	binary string
}

func (c cluster) two(args ...string) (children []child) {
	for range 2 {
		children = append(children, startChild(c.T, exec.Command(c.binary, append(args, "--nats", c.url(), "--nats-replicas", "3")...)))
	}
	return children
}

// documents sends one after another through all the gateways, each of small, middling and large parts.
func (c cluster) documents(gateways []child, certs string) *load {
	return startLoad(func(n int64) {
		send := exec.CommandContext(c.ctx, c.binary, "pipestream", "send", "--certs", certs, "--out", "-", "-", "--part-size", []string{"4KiB", "100KiB", "1500KiB"}[n%3])
		for _, gateway := range gateways {
			send.Args = append(send.Args, "--to", "pipestream://"+gateway.says+"/job")
		}
		sent, received := sha256.New(), sha256.New()
		send.Stdin = io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{byte(n)}), []int64{200 << 10, 4 << 20, 12 << 20}[n%3]), sent)
		send.Stdout, send.Stderr = received, c.T.Output()
		assert.NoError(c.T, send.Run())
		assert.Equal(c.T, sent.Sum(nil), received.Sum(nil))
	})
}

// follower returns the hash that it ends with, having checked that it got each row once and in order.
func (c cluster) follower(url string, servers []child, rows *atomic.Int64) <-chan [32]byte {
	client := &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return firstAlive(ctx, servers) }}}
	f, last := must(gs1http.Follow(c.ctx, url, &gs1http.Options{Client: client})), make(chan [32]byte, 1)
	go func() {
		defer f.Close()
		defer close(last)
		for u, err := range f.All(c.ctx) {
			switch {
			case !assert.NoError(c.T, err):
				return
			case u.Kind == gs1.KindRow:
				assert.Equal(c.T, fmt.Sprint(rows.Add(1)-1), string(u.Payload))
			case u.Final:
				assert.EqualValues(c.T, 1, f.Stats().Reconnects)
				last <- must(u.State.Hash())
				return
			}
		}
	}()
	return last
}

func (c cluster) killLeader(stream string) (node int) {
	info := must(c.connect().Stream(c.ctx, stream)).CachedInfo()
	require.Equal(c.T, 3, info.Config.Replicas)
	node = must(strconv.Atoi(strings.TrimPrefix(info.Cluster.Leader, "n")))
	c.kill(node)
	return node
}

func (c cluster) awaitHealth() {
	js := c.connect()
	require.EventuallyWithT(c.T, func(t *assert.CollectT) {
		streams := js.ListStreams(within(c.T, 5*time.Second))
		for info := range streams.Info() {
			require.NotEmpty(t, info.Cluster.Leader)
			for _, replica := range info.Cluster.Replicas {
				require.True(t, replica.Current && !replica.Offline)
			}
		}
		require.NoError(t, streams.Err())
	}, 2*time.Minute, 200*time.Millisecond)
}

func TestAClusterLosesOneOfEach(t *testing.T) {
	c, certs := cluster{t, startBroker(t, 3, ""), within(t, 8*time.Minute), buildTriwire(t)}, filepath.Join(t.TempDir(), "certs")
	require.NoError(t, exec.Command(c.binary, "pipestream", "certs", certs).Run())
	workers, gateways := c.two("pipestream", "worker", "--exec", "sleep 0.1; cat"), c.two("pipestream", "serve", "--listen", ":0", "--certs", certs)
	webs := c.two("gs1", "serve", "--listen", ":0")
	feed, large := must(gs1nats.OpenFeed(c.ctx, c.connect(), "default", nil)), noise64(1200<<10)
	defer feed.Close()
	var rows [2]atomic.Int64
	hashes := []<-chan [32]byte{c.follower("http://127.0.0.1/events", webs, &rows[0]), c.follower("ws://127.0.0.1/ws", webs, &rows[1])}

	g := graph.New(nil)
	step, text, written := graph.NewCell(g, int64(0), nil), graph.NewCell(g, "", nil), graph.NewCell(g, int64(-1), nil)
	graph.NewSignal(g, func(t *graph.Tracker) (int64, error) {
		return step.Read(t) + written.Read(t) + int64(len(text.Read(t))), nil
	}, nil)
	owner := must(lazilynats.Own(c.ctx, c.connect(), "shop", g, &lazilynats.Options{Replicas: 3}))
	defer owner.Shutdown(c.ctx) //nolint:errcheck // the replicas tell
	var relays []child
	for range 2 {
		relay := exec.Command(os.Args[0])
		relay.Env = append(os.Environ(), "RELAY_OF="+c.url())
		relays = append(relays, startChild(t, relay))
	}
	replicas := map[lazily.PeerID]*lazily.Replica{}
	for id := range grants {
		replicas[id] = must(lazily.Connect(c.ctx, func(ctx context.Context) (io.ReadWriteCloser, error) { return firstAlive(ctx, relays) }, &lazily.Options{PeerID: id}))
		defer replicas[id].Close()
	}

	textAt := func(n int64) string { // is now and then above the limit of a message
		if n%400 == 100 {
			return large
		}
		return large[:200]
	}
	documents := c.documents(gateways, certs)
	frames := startLoad(func(n int64) {
		assert.NoError(t, feed.Stream(1).Row(c.ctx, n))
		assert.NoError(t, feed.Stream(1).Set(c.ctx, map[string]any{"step": n, "text": textAt(n)}))
	})
	batches := startLoad(func(n int64) {
		g.Batch(func(b *graph.Batch) {
			step.Set(b, n)
			text.Set(b, textAt(n))
		})
	})
	finish := func() {
		for _, l := range []*load{documents, frames, batches} {
			l.stop.Store(true)
			l.wait()
		}
	}
	defer finish()
	goesOn := func(after string) {
		began, sent, seen, epoch := time.Now(), documents.done.Load(), rows[0].Load(), g.Snapshot().Epoch
		require.Eventually(t, func() bool {
			_ = lazily.Set(c.ctx, replicas[1], written.ID(), sent) // one to a relay that has just died is lost
			return documents.done.Load() > sent+1 && rows[0].Load() > seen+20 && replicas[2].Epoch() > epoch && must(written.Get(g)) == sent
		}, 3*time.Minute, 100*time.Millisecond, after)
		t.Logf("two more documents, %v after %s", time.Since(began).Round(time.Second), after)
		// The next fault has to meet parts under way.
		js := c.connect()
		require.Eventually(t, func() bool {
			consumer, err := js.Consumer(within(t, 5*time.Second), "triwire_work", "workers")
			return err == nil && consumer.CachedInfo().NumAckPending > 4
		}, time.Minute, 5*time.Millisecond)
	}

	goesOn("the start")
	kill(workers[0].Cmd)
	goesOn("a worker died")
	kill(gateways[0].Cmd)
	goesOn("a gateway died")
	kill(relays[0].Cmd)
	kill(webs[0].Cmd)
	goesOn("a relay and a web server died")
	for _, stream := range []string{"triwire_work", "triwire_feed_default", "triwire_graph_shop"} {
		c.awaitHealth()
		node := c.killLeader(stream)
		goesOn("the leader of " + stream + " died")
		c.start(node)
	}

	finish()
	require.NoError(t, feed.Stream(1).End(c.ctx))
	state, _ := feed.Stream(1).State()
	for i, hash := range hashes {
		require.Equal(t, must(state.Hash()), <-hash)
		require.Equal(t, frames.done.Load(), rows[i].Load())
	}
	for id, r := range replicas {
		awaitView(t, r, g, grants[id].Read)
		require.EqualValues(t, 2, r.Stats().Connects)
	}
	c.holds(0, "triwire_work", "triwire_failed")
}
