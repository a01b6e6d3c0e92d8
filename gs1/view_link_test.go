package gs1_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/slowlink"
)

// The text is written ten times as fast as the link carries it, and the feed closes long before it has arrived.
func TestAViewsTextOnASlowLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		taken := make(chan string, 1)
		feed := gs1.NewFeed(&gs1.Options{OnFrame: func(_ context.Context, from string, _ gs1.Frame) error {
			taken <- from
			return nil
		}})
		feed.View("a").Add(1)
		link := slowlink.New(slowlink.Config{Rate: 2000, Delay: 400 * time.Millisecond, SendBuffer: 8 << 10})
		dial := func(context.Context, gs1.Resume) (gs1.Conn, error) {
			client, server := link.Pipe()
			go func() { _ = feed.View("a").ServeConn(t.Context(), gs1.NewConn(server, server, nil)) }()
			return gs1.NewConn(client, client, nil), nil
		}
		follower := closing(t, must(gs1.NewFollower(t.Context(), dial, &gs1.Options{Cursor: gs1.CursorLatest})))

		var want strings.Builder
		text := feed.Stream(1).Text(t.Context(), "answer")
		for n := range 2000 {
			fmt.Fprint(&want, " wörd", n)
			must(fmt.Fprint(text, " wörd", n))
			rows(t, feed.Stream(2), 1)
			time.Sleep(4 * time.Millisecond)
		}
		require.NoError(t, follower.Send(t.Context(), 1, gs1.CustomEvent{Type: "Cancel"}))
		require.Equal(t, "a", <-taken)
		require.NoError(t, text.Close())
		require.NoError(t, feed.Stream(1).End(t.Context()))
		require.NoError(t, feed.Close())

		u, faults := untilFinal(t, follower)
		require.Empty(t, faults)
		require.Equal(t, want.String(), u.State.Get("answer").Text())
		require.EqualValues(t, 2002, follower.Stats().Received)
	})
}
