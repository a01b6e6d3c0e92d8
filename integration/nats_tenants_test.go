package integration

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilynats"
)

func TestRelayGrantsByPrefix(t *testing.T) {
	t.Parallel()
	ctx := within(t, 2*time.Minute)
	b := startBroker(t, 1, "")
	g := graph.New(nil)
	graph.NewCell(g, 1, &graph.NodeOptions[int]{Key: "ann/old"})
	owner := must(lazilynats.Own(ctx, b.connect(), "shop", g, nil))
	defer owner.Close()
	relay := must(lazilynats.OpenRelay(ctx, b.connect(), "shop", nil))
	defer relay.Close()

	server := lazily.NewServer(relay, &lazily.Options{
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			own, err := lazily.Nodes().WithPrefix("ann")
			return lazily.Grants{Read: own, Write: own}, err
		},
	})
	defer server.Close()
	near, far := net.Pipe()
	go server.ServeConn(ctx, far) //nolint:errcheck // the replica tells
	replica := must(lazily.Attach(ctx, near, nil))
	defer replica.Close()
	await := func(id lazily.NodeID, want int) {
		for _, err := range replica.Changes(ctx) {
			require.NoError(t, err)
			if have, _ := lazily.Get[int](replica, id); have == want {
				return
			}
		}
	}

	other := graph.NewCell(g, 2, &graph.NodeOptions[int]{Key: "anna/new"})
	hers := graph.NewCell(g, 3, &graph.NodeOptions[int]{Key: "ann/new"})
	await(hers.ID(), 3)
	require.NoError(t, lazily.Set(ctx, replica, other.ID(), 4))
	require.NoError(t, lazily.Set(ctx, replica, hers.ID(), 5))
	await(hers.ID(), 5)

	require.Equal(t, 2, must(other.Get(g)))
	require.Len(t, replica.Snapshot().Nodes, 2)
	require.EqualValues(t, 1, server.Stats().Refusals)
}
