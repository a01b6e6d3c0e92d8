//go:build linux

package subprocess_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/subprocess"
)

func TestAPolicysTimeoutStandsStillWhileTheCommandLoads(t *testing.T) {
	const timeout = 500 * time.Millisecond
	m := newModel(t, "slow", subprocess.Options{})
	conn := Connect(t, m.Handler, nil)
	send := func(ctx context.Context, payload string) error {
		_, err := conn.Process(ctx, nil, pipestream.Header{Policy: &pipestream.Policy{Timeout: timeout}}, strings.NewReader(payload))
		return err
	}

	ctx := Context(t)
	outcomes := make(chan error, 2)
	for range cap(outcomes) {
		go func() { outcomes <- send(ctx, "a") }()
	}
	time.Sleep(2 * timeout) // The command loads.
	m.tell("loaded")
	require.NoError(t, <-outcomes)
	require.NoError(t, <-outcomes)
	require.Equal(t, 1, m.starts())

	require.ErrorIs(t, send(ctx, "hang"), pipestream.CodeTimedOut)
}

func TestAQueueFailsWithoutAStartForEachBatch(t *testing.T) {
	const parts = 50
	m := newModel(t, "broken", subprocess.Options{})
	for range parts {
		require.Contains(t, m.ask(t.Context(), "a"), "no module named torch")
	}
	starts := m.starts()
	require.Less(t, starts, parts/2)

	require.Eventually(t, func() bool {
		m.ask(t.Context(), "a")
		return m.starts() > starts
	}, time.Minute, 50*time.Millisecond)
}
