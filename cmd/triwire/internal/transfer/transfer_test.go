package transfer

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
)

// A slowSender takes an hour to shut down.
type slowSender struct {
	pipestream.Sender
	drained bool
}

func (s *slowSender) Shutdown(ctx context.Context) error {
	select {
	case <-time.After(time.Hour):
		s.drained = true
	case <-ctx.Done():
	}
	return nil
}

func TestHangUpWaitsForTheShutdown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn := new(slowSender)
		HangUp(t.Context(), conn)
		require.True(t, conn.drained)
	})
}
