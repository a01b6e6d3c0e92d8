package lazilyrtc

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// A sealed connection gives no way to the one inside it.
type sealed struct{ inner io.ReadWriteCloser }

func (s sealed) Read(p []byte) (int, error)  { return s.inner.Read(p) }
func (s sealed) Write(p []byte) (int, error) { return s.inner.Write(p) }
func (s sealed) Close() error                { return s.inner.Close() }

func TestLastWriteSurvivesAWrapperThatHidesTheBacklog(t *testing.T) {
	v, state := newVenue(t), new(lazily.State)
	require.NoError(t, state.Replace(&lazily.Snapshot{Nodes: []lazily.Node{{ID: 1}}, Roots: []lazily.NodeID{1}}))
	opts := &lazily.Options{Codec: lazily.Postcard, Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Write: lazily.AllNodes()}, nil
	}}
	v.serve(lazily.NewServer(state, opts), &Options{Configure: onLoopback})
	conn := must(Dialer(v.url, 1, &Options{Configure: onLoopback})(v.ctx))
	r := must(lazily.Attach(v.ctx, sealed{conn}, opts))

	const size = 400 << 10
	require.NoError(t, r.Write(v.ctx, lazily.Node{ID: 1, Value: lazily.Payload(make([]byte, size))}))
	require.NoError(t, r.Close())
	require.Eventually(t, func() bool { return len(state.Snapshot().Nodes[0].Value.Payload) == size }, 20*time.Second, time.Millisecond)
}
