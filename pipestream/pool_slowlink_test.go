package pipestream

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
)

// startBehind starts a processor whose results come over a slow link.
func (f farm) startBehind(config slowlink.Config, h Handler, handlers int) farmed {
	return f.startOn(slowlink.New(config).Pace(loopback(f)), h, handlers)
}

func TestMemberOnASlowLinkIsNotTakenToHang(t *testing.T) {
	t.Parallel()
	f := newFarm(t)
	ctx := bounded(t)
	p := f.pool(nil, f.startBehind(slowlink.Config{Rate: 2 * slowlink.Mbit}, echo, 1), f.start(echo, 1))

	// The result takes longer than the timeout and its grace.
	policy := &Policy{Timeout: 300 * time.Millisecond, OnTimeout: Retry, Retries: -1}
	must(p.Process(ctx, nil, Header{Policy: policy}, text(noise(250_000))))
	require.Equal(t, Member{URI: p.Members()[0].URI, State: MemberUp, Complete: 1}, p.Members()[0])
}

func TestPoolCheckpointWaitsWhileAPartCrossesALink(t *testing.T) {
	t.Parallel()
	f := newFarm(t)
	ctx := bounded(t)
	p := f.pool(&Options{Timeout: 500 * time.Millisecond}, f.startBehind(slowlink.Config{Rate: 2 * slowlink.Mbit}, echo, 1))
	tree := must(p.Dehydrate(ctx, Header{}, nil))
	require.NoError(t, tree.Send(ctx, Header{}, text(noise(200_000))))
	require.NoError(t, tree.Checkpoint(ctx))
	tree.Cancel(nil)
}

func TestPoolCheckpointMeasuresALackOfProgress(t *testing.T) {
	t.Parallel()
	const timeout = 500 * time.Millisecond
	f := newFarm(t)
	ctx := bounded(t)
	steps := make(chan struct{})
	stepped := HandlerFunc(func(ctx context.Context, _ *ResultWriter, _ *Entity) error {
		select {
		case <-steps:
		case <-ctx.Done():
		}
		return nil
	})
	tree := must(f.pool(&Options{Timeout: timeout}, f.start(stepped, 32)).Dehydrate(ctx, Header{}, nil))
	nested := must(tree.Dehydrate(ctx, Header{}))
	for range 21 {
		require.NoError(t, nested.Send(ctx, Header{}, nil))
	}

	ended := make(chan error, 1)
	go func() { ended <- tree.Checkpoint(ctx) }()
	pace := time.Tick(timeout / 10)
	for range 20 {
		<-pace
		steps <- struct{}{}
	}
	require.Empty(t, ended)
	require.ErrorIs(t, <-ended, CodeTimedOut)
	tree.Cancel(nil)
}
