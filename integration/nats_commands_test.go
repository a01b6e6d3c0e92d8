package integration

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilynats"
)

// replicaOfRelay returns a Replica that may do anything, through a Relay and a Server of its own.
func replicaOfRelay(ctx context.Context, t *testing.T, b *broker, identity string, opts *lazilynats.Options) *lazily.Replica {
	relay := must(lazilynats.OpenRelay(ctx, b.connect(), "shop", opts))
	server := lazily.NewServer(relay, &lazily.Options{
		OnCommand: relay.Command,
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes(), Commands: true, Identity: identity}, nil
		},
	})
	r := must(lazily.Connect(ctx, func(context.Context) (io.ReadWriteCloser, error) {
		near, far := net.Pipe()
		go server.ServeConn(ctx, far) //nolint:errcheck // the replica tells
		return near, nil
	}, nil))
	t.Cleanup(func() { assert.NoError(t, errors.Join(r.Close(), server.Close(), relay.Close())) })
	return r
}

func TestEditsAndTheirSendersPassThroughRelays(t *testing.T) {
	t.Parallel()
	ctx := within(t, 2*time.Minute)
	b := startBroker(t, 1, "max_payload: 65536")
	g := graph.New(nil)
	graph.NewCell(g, 0, &graph.NodeOptions[int]{Key: "count"})
	note := graph.NewCell(g, "", &graph.NodeOptions[string]{Key: "note", Check: func(ctx context.Context, _, v string) error {
		if !strings.HasPrefix(v, lazily.Identity(ctx)+":") {
			return errors.New("sign it, " + lazily.Identity(ctx))
		}
		return nil
	}})
	owner := must(lazilynats.Own(ctx, b.connect(), "shop", g, nil))
	defer owner.Close()
	ann := replicaOfRelay(ctx, t, b, "ann", nil)
	zoe := replicaOfRelay(ctx, t, b, "zoë\r\n", nil)

	require.ErrorContains(t, lazily.Put(ctx, ann, "note", "bob: hi"), "sign it, ann")
	large := "zoë\r\n:" + strings.Repeat("x", 200_000)
	require.NoError(t, lazily.Put(ctx, zoe, "note", large))
	require.Equal(t, large, must(lazily.GetKey[string](zoe, "note")))
	require.NoError(t, lazily.Set(ctx, ann, note.ID(), "ann: unanswered"))
	require.NoError(t, ann.Resync(ctx))
	require.Equal(t, "ann: unanswered", must(note.Get(g)))
	require.ErrorIs(t, ann.Call(ctx, lazily.Command{Name: "go"}), lazily.ErrDenied)

	const each = 25
	var group sync.WaitGroup
	for _, r := range []*lazily.Replica{ann, zoe} {
		group.Go(func() {
			for wins := 0; wins < each; {
				err := lazily.Update(ctx, r, "count", func(old int) (int, error) { return old + 1, nil })
				if err == nil {
					wins++
				} else if !assert.ErrorIs(t, err, lazily.ErrConflict) {
					return
				}
			}
		})
	}
	group.Wait()
	require.Equal(t, 2*each, must(lazily.GetKey[int](replicaOfRelay(ctx, t, b, "", nil), "count")))
}

func TestACommandThroughARelayRunsOnce(t *testing.T) {
	t.Parallel()
	ctx := within(t, 2*time.Minute)
	b := startBroker(t, 1, "")
	g := graph.New(nil)
	sender := graph.NewCell(g, "", &graph.NodeOptions[string]{Key: "sender"})

	var runs atomic.Int64
	begun, proceed := make(chan struct{}, 1), make(chan struct{})
	opts := &lazilynats.Options{OnCommand: lazilynats.CommandFunc(func(ctx context.Context, c lazily.Command) error {
		runs.Add(1)
		if c.Name == "panic" {
			panic("secret")
		}
		if c.Name == "slow" {
			begun <- struct{}{}
			select {
			case <-proceed:
			case <-ctx.Done():
				return lazily.ErrOutcomeUnknown
			}
		}
		sender.Set(g, c.Name+" by "+lazily.Identity(ctx))
		return nil
	})}
	owner := must(lazilynats.Own(ctx, b.connect(), "shop", g, opts))
	defer owner.Close()
	ann := replicaOfRelay(ctx, t, b, "ann", nil)
	bob := replicaOfRelay(ctx, t, b, "bob", nil)

	err := ann.Call(ctx, lazily.Command{Name: "panic"})
	require.ErrorIs(t, err, lazily.ErrOutcomeUnknown)
	require.NotContains(t, err.Error(), "secret")

	// A slow command holds up nobody else, and outlasts the broker.
	result := make(chan error)
	go func() { result <- ann.Call(ctx, lazily.Command{Name: "slow"}) }()
	<-begun
	require.NoError(t, bob.Call(ctx, lazily.Command{Name: "quick"}))
	b.kill(0)
	b.start(0)
	proceed <- struct{}{}
	require.NoError(t, <-result)
	require.Equal(t, "slow by ann", must(lazily.GetKey[string](ann, "sender")))
	require.EqualValues(t, 3, runs.Load())

	// One that an owner has begun is not given to the next.
	go func() { result <- ann.Call(ctx, lazily.Command{Name: "slow"}) }()
	<-begun
	next := must(lazilynats.Own(ctx, b.connect(), "shop", g, opts))
	defer next.Close()
	require.ErrorIs(t, <-result, lazily.ErrOutcomeUnknown)
	require.NoError(t, ann.Call(ctx, lazily.Command{Name: "quick"}))
	require.EqualValues(t, 5, runs.Load())
}

func TestAWriteThatWaitsForAnOwnerSetsNoOtherNode(t *testing.T) {
	t.Parallel()
	ctx := within(t, 2*time.Minute)
	b := startBroker(t, 1, "")
	own := func(key string) (*lazilynats.Owner, *lazily.State) {
		state := new(lazily.State)
		require.NoError(t, state.Replace(&lazily.Snapshot{Nodes: []lazily.Node{{ID: 1, Key: key}}, Roots: []lazily.NodeID{1}}))
		return must(lazilynats.Own(ctx, b.connect(), "shop", state, nil)), state
	}
	first, _ := own("orders/7")
	js := b.connect()
	relay := must(lazilynats.OpenRelay(ctx, js, "shop", nil))
	defer relay.Close()
	require.NoError(t, first.Close())

	attempts := must(js.Conn().SubscribeSync("triwire.>"))
	refused := make(chan []lazily.Refusal)
	go func() { refused <- relay.Write(ctx, []lazily.Node{{ID: 1, Value: lazily.Payload([]byte("x"))}}) }()
	must(attempts.NextMsgWithContext(ctx))
	require.NoError(t, attempts.Unsubscribe())

	second, state := own("orders/8")
	defer second.Close()
	require.Len(t, <-refused, 1)
	require.Empty(t, state.Snapshot().Nodes[0].Value.Payload)
}
