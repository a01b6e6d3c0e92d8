package gs1http_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

func TestAFollowersURLMayAskForTheLatestStates(t *testing.T) {
	handlers := map[string]func(*gs1.Feed, *gs1http.Options) http.Handler{"http": gs1http.SSE, "ws": gs1http.WebSocket}
	for scheme, handler := range handlers {
		t.Run(scheme, func(t *testing.T) {
			feed := gs1.NewFeed(nil)
			feed.View("a").Add(1)
			require.NoError(t, feed.Stream(1).Row(t.Context(), "earlier"))
			server := httptest.NewServer(handler(feed, &gs1http.Options{
				View: func(*http.Request) (*gs1.View, error) { return feed.View("a"), nil },
			}))
			defer server.Close()

			url := scheme + strings.TrimPrefix(server.URL, "http") + "?cursor=latest"
			follower, err := gs1http.Follow(t.Context(), url, nil)
			require.NoError(t, err)
			defer follower.Close()
			require.NoError(t, feed.Stream(1).Row(t.Context(), "later"))

			u, err := follower.Recv(t.Context())
			require.NoError(t, err)
			require.Equal(t, "later", string(u.Payload))
		})
	}
}

func TestAPostThatWasTakenIsNotRefusedByTheClose(t *testing.T) {
	var feed *gs1.Feed
	feed = gs1.NewFeed(&gs1.Options{OnFrame: func(context.Context, string, gs1.Frame) error { return feed.Close() }})

	frame := "@frame{v=1 sid=1 seq=0 kind=ui len=8}\nCancel{}\n"
	for _, want := range []int{http.StatusNoContent, http.StatusServiceUnavailable} {
		request := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(frame))
		request.Header.Set("Content-Type", "application/gs1")
		answer := httptest.NewRecorder()
		gs1http.SSE(feed, nil).ServeHTTP(answer, request)
		require.Equal(t, want, answer.Code)
	}
}
