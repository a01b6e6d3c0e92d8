package integration

import (
	"bytes"
	"context"
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilynats"
)

func TestGraphAboveOneFramePassesARelay(t *testing.T) {
	t.Parallel()
	ctx, b := within(t, 2*time.Minute), startBroker(t, 1, "")
	large := func(letter string) []byte { return bytes.Repeat([]byte(letter), 17<<20) }

	state := new(lazily.State)
	require.NoError(t, state.Apply(lazily.NodeAdd(lazily.Node{ID: 1, Value: lazily.Payload(large("a"))})))
	owner := must(lazilynats.Own(ctx, b.connect(), "large", state, nil))
	defer owner.Close()
	relay := must(lazilynats.OpenRelay(ctx, b.connect(), "large", nil))
	defer relay.Close()

	opts := &lazily.Options{Codec: lazily.Postcard, Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.AllNodes()}, nil
	}}
	server := lazily.NewServer(relay, opts)
	defer server.Close()
	replica := must(lazily.Connect(ctx, func(context.Context) (io.ReadWriteCloser, error) {
		near, far := net.Pipe()
		go server.ServeConn(ctx, far) //nolint:errcheck // the replica tells
		return near, nil
	}, opts))
	defer replica.Close()
	has := func(want []byte) bool { return bytes.Equal(replica.Snapshot().Nodes[0].Value.Payload, want) }
	require.True(t, has(large("a")))

	next := large("b")
	require.NoError(t, state.Apply(lazily.CellSet(1, lazily.Payload(next))))
	for _, err := range replica.Changes(ctx) {
		require.NoError(t, err)
		if has(next) {
			break
		}
	}
	require.EqualValues(t, 1, replica.Stats().Connects)
}
