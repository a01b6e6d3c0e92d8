package integration

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

// By default nginx holds a response back until its buffer is full, and closes one that is idle for 60 s.
func TestFeedBehindNginx(t *testing.T) {
	t.Parallel()
	feed, mux := gs1.NewFeed(nil), http.NewServeMux()
	mux.Handle("/events", gs1http.SSE(feed, nil))
	mux.Handle("/ws", gs1http.WebSocket(feed, nil))
	server := httptest.NewUnstartedServer(mux)
	server.Config.WriteTimeout = time.Second
	server.Start()
	defer server.Close()
	defer feed.Close()
	proxy := startNginx(t, server.Listener.Addr().String())

	var followers []*gs1.Follower
	for _, url := range []string{"http://" + proxy.addr + "/feed/events", "ws://" + proxy.addr + "/feed/ws"} {
		follower := must(gs1http.Follow(t.Context(), url, nil))
		defer follower.Close()
		followers = append(followers, follower)
	}
	deliver := func(n int64, reconnects int64) {
		require.NoError(t, feed.Stream(1).Set(t.Context(), n))
		for _, f := range followers {
			require.Equal(t, n, must(f.Recv(within(t, time.Minute))).State.Int())
			require.Equal(t, reconnects, f.Stats().Reconnects)
		}
	}
	deliver(1, 0)
	_, err := followers[0].Recv(within(t, 65*time.Second))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	deliver(2, 0)
	proxy.stop()
	proxy.start()
	deliver(3, 1)
}
