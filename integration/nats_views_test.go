package integration

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

func TestViewsTextAndForgetAcrossReplicas(t *testing.T) {
	t.Parallel()
	b, ctx := startBroker(t, 1, ""), within(t, 2*time.Minute)
	first, _ := b.feed(nil)
	second, _ := b.feed(nil)
	second.View("ann").Add(1)
	web := httptest.NewServer(gs1http.SSE(second, &gs1http.Options{
		View: func(*http.Request) (*gs1.View, error) { return second.View("ann"), nil },
	}))
	t.Cleanup(web.Close)
	follower := follow(t, web.URL, nil)

	// The replicas take turns at one answer, so each appends to a state that it may not have yet.
	var want string
	for i, word := range []string{"one", " twö", " three", " four"} {
		feed := []*gs1.Feed{first, second}[i%2]
		require.NoError(t, feed.Stream(2).Set(ctx, "of another user"+word))
		text := feed.Stream(1).Text(ctx, "answer")
		must(io.WriteString(text, word))
		require.NoError(t, text.Close())
		want += word
	}
	require.NoError(t, first.Stream(1).End(ctx))
	for seq := uint64(0); ; seq++ {
		u := must(follower.Recv(ctx))
		require.Equal(t, []uint64{1, seq}, []uint64{u.SID, u.Seq})
		if u.Final {
			require.Equal(t, want, u.State.Get("answer").Text())
			break
		}
		web.CloseClientConnections()
	}

	require.NoError(t, first.Forget(ctx, 1))
	_, err := follower.Recv(ctx)
	require.ErrorIs(t, err, gs1.ErrRemoved)

	late, _ := b.feed(nil)
	all := must(late.Follow(ctx, ""))
	defer all.Close()
	var sids []uint64
	for u, err := range all.CatchUp(ctx) {
		require.NoError(t, err)
		sids = append(sids, u.SID)
	}
	require.Equal(t, []uint64{2, 2, 2, 2}, sids)
	require.ErrorIs(t, late.Stream(1).Row(ctx, 1), gs1.ErrFinal)
}
