package integration

import (
	"context"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilynats"
)

// A faultyProducer is a State with one cell, whose methods crash when they are told to.
type faultyProducer struct {
	lazily.State
	crash                      func()
	failSnapshot, failOneWrite atomic.Bool
}

func newFaultyProducer(t *testing.T, crash func()) *faultyProducer {
	p := &faultyProducer{crash: crash}
	require.NoError(t, p.Replace(&lazily.Snapshot{Nodes: []lazily.Node{{ID: 1}}, Roots: []lazily.NodeID{1}}))
	return p
}

func (p *faultyProducer) Snapshot() *lazily.Snapshot {
	if p.failSnapshot.Load() {
		p.crash()
	}
	return p.State.Snapshot()
}

func (p *faultyProducer) Subscribe(publish func(*lazily.Delta)) (cancel func()) {
	unsubscribe := p.State.Subscribe(publish)
	return func() {
		unsubscribe()
		p.crash()
	}
}

func (p *faultyProducer) Write(ctx context.Context, cells []lazily.Node) []lazily.Refusal {
	if p.failOneWrite.Swap(false) {
		p.crash()
	}
	return p.State.Write(ctx, cells)
}

func TestACrashFailsOnlyItsOwnerOrRelay(t *testing.T) {
	t.Parallel()
	b := startBroker(t, 1, "")
	for name, crash := range map[string]func(){"panic": func() { panic("boom") }, "exit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx := within(t, 2*time.Minute)
			producer := newFaultyProducer(t, crash)
			owner := must(lazilynats.Own(ctx, b.connect(), name, producer, nil))
			defer owner.Close()
			relay := must(lazilynats.OpenRelay(ctx, b.connect(), name, nil))
			defer relay.Close()

			producer.failOneWrite.Store(true)
			require.Empty(t, relay.Write(ctx, []lazily.Node{{ID: 1, Value: lazily.Payload([]byte("a"))}}))
			require.Equal(t, "a", string(relay.Snapshot().Nodes[0].Value.Payload), "the second attempt is taken")

			relay.Subscribe(func(*lazily.Delta) { crash() })
			require.NoError(t, producer.Apply(lazily.CellSet(1, lazily.Payload([]byte("b")))))
			require.ErrorContains(t, relay.Wait(ctx), "a subscriber of the Relay")

			producer.failSnapshot.Store(true)
			require.NoError(t, producer.Replace(&lazily.Snapshot{}))
			require.ErrorContains(t, owner.Wait(ctx), "(*faultyProducer).Snapshot", "the error has the stack")
		})
	}
}
