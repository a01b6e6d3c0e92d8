package pipenats

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
)

func TestANegativeLimitGivesTheDefault(t *testing.T) {
	q := newQueue(&Options{AckWait: -1, Retention: -1, MaxHandlers: -1, MaxDeliveries: -1, MaxSpoolBytes: -1})
	defer q.Close()
	require.Equal(t, new(Options).withDefaults(), q.opts)
	require.Equal(t, 128, q.Gateway(&pipestream.Options{MaxHandlers: -1}).MaxHandlers)
}
