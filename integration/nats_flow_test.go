package integration

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

func TestAWorkersPermanentErrorAndLateHeaderReachTheSender(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{})
	var refusals atomic.Int32
	f.worker(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if e.Size == 0 {
			refusals.Add(1)
			return pipestream.Permanent(errors.New("it is empty"))
		}
		err := echo(ctx, w, e)
		w.Header.ContentType = "text/x-late"
		return err
	})
	conn := f.gateway(&pipestream.Options{PartSize: 1000})

	_, err := f.process(conn, pipestream.Header{Policy: &pipestream.Policy{OnFailure: pipestream.Retry}}, "")
	require.ErrorIs(t, err, pipestream.ErrPermanent)
	require.EqualValues(t, 1, refusals.Load())

	for _, size := range []int{1, 5000} {
		h, err := conn.Process(within(t, time.Minute), nil, pipestream.Header{}, strings.NewReader(noise(size)))
		require.NoError(t, err)
		require.Equal(t, "text/x-late", h.ContentType)
	}
}

func TestAGatewayUsesAllItsHandlersForADefaultSender(t *testing.T) {
	t.Parallel()
	const handlers = 300
	f := newFarm(t, "", pipenats.Options{MaxHandlers: handlers})
	var arrived atomic.Int32
	all := make(chan struct{})
	f.worker(func(ctx context.Context, _ *pipestream.ResultWriter, _ *pipestream.Entity) error {
		if arrived.Add(1) == handlers {
			close(all)
		}
		select {
		case <-all:
		case <-ctx.Done():
		}
		return ctx.Err()
	})
	conn := f.gateway(&pipestream.Options{MaxHandlers: handlers})

	var senders sync.WaitGroup
	for range handlers {
		senders.Go(func() {
			_, err := f.process(conn, pipestream.Header{}, "x")
			assert.NoError(t, err)
		})
	}
	senders.Wait()
}
