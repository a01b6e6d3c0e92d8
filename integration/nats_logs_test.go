package integration

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1nats"
	"github.com/triwire/triwire/internal/slowlink"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilynats"
)

func openNews(tb testing.TB, js jetstream.JetStream, opts *gs1nats.Options) *gs1.Feed {
	feed := must(gs1nats.OpenFeed(within(tb, time.Minute), js, "news", opts))
	tb.Cleanup(func() { feed.Close() })
	return feed
}

// ownCell publishes a graph of one cell, and returns a function that sets it.
func ownCell(t *testing.T, js jetstream.JetStream) (_ *lazilynats.Owner, set func(string)) {
	state := new(lazily.State)
	require.NoError(t, state.Apply(lazily.NodeAdd(lazily.Node{ID: 1, TypeTag: "s", Value: lazily.Payload([]byte("first"))})))
	owner := must(lazilynats.Own(within(t, time.Minute), js, "cell", state, nil))
	t.Cleanup(func() { owner.Close() })
	return owner, func(value string) {
		require.NoError(t, state.Apply(lazily.CellSet(1, lazily.Payload([]byte(value)))))
	}
}

func relayCell(t *testing.T, js jetstream.JetStream) *lazilynats.Relay {
	relay := must(lazilynats.OpenRelay(within(t, time.Minute), js, "cell", nil))
	t.Cleanup(func() { relay.Close() })
	return relay
}

func awaitCell(t *testing.T, relay *lazilynats.Relay, want string) {
	t.Helper()
	require.Eventually(t, func() bool {
		nodes := relay.Snapshot().Nodes
		return len(nodes) == 1 && string(nodes[0].Value.Payload) == want
	}, time.Minute, 10*time.Millisecond, want)
}

// awaitEnd waits until a feed takes no more clients.
func awaitEnd(t *testing.T, feed *gs1.Feed) {
	t.Helper()
	require.Eventually(t, func() bool {
		follower, err := feed.Follow(t.Context(), "")
		if err == nil {
			follower.Close()
		}
		return err != nil
	}, time.Minute, 20*time.Millisecond)
}

func TestLogsNoticeThatTheStoreHasGoneBack(t *testing.T) {
	t.Parallel()
	for _, regrown := range []int{0, 3, 6} {
		t.Run(fmt.Sprint(regrown), func(t *testing.T) {
			t.Parallel()
			b, ctx := startBroker(t, 1, ""), within(t, 2*time.Minute)
			store, backup := filepath.Join(b.dir, "store0"), filepath.Join(b.dir, "backup")
			js := b.connect()
			feed := openNews(t, js, nil)
			_, set := ownCell(t, js)
			relay := relayCell(t, js)
			b.kill(0)
			require.NoError(t, os.CopyFS(backup, os.DirFS(store)))
			b.start(0)
			for range 3 {
				require.NoError(t, feed.Stream(1).Row(ctx, "lost"))
			}
			set("second")
			awaitCell(t, relay, "second")
			b.kill(0)

			// The backup grows on another port, where those who knew the old history do not see it.
			other := startBroker(t, 1, "")
			other.kill(0)
			otherStore := filepath.Join(other.dir, "store0")
			require.NoError(t, os.RemoveAll(otherStore))
			require.NoError(t, os.Rename(backup, otherStore))
			other.start(0)
			writer := openNews(t, other.connect(), nil)
			for range regrown {
				require.NoError(t, writer.Stream(1).Row(ctx, "new"))
			}
			require.NoError(t, writer.Close())
			other.kill(0)
			require.NoError(t, os.RemoveAll(store))
			require.NoError(t, os.Rename(otherStore, store))
			b.start(0)

			awaitEnd(t, feed)
			require.ErrorContains(t, feed.Stream(1).Row(ctx, "late"), "back in time")
			require.EqualValues(t, regrown, openNews(t, js, nil).Stats().Frames)
			awaitCell(t, relayCell(t, js), "second")
			set("third")
			awaitCell(t, relay, "third")
		})
	}
}

func TestLogsOutliveTheirStreamsMaxAge(t *testing.T) {
	t.Parallel()
	b, ctx := startBroker(t, 1, ""), within(t, 2*time.Minute)
	js := b.connect()
	feed := openNews(t, js, nil)
	require.NoError(t, feed.Stream(1).Set(ctx, "kept"))
	_, set := ownCell(t, js)
	set("kept")
	for _, name := range []string{"triwire_feed_news", "triwire_graph_cell"} {
		config := must(js.Stream(ctx, name)).CachedInfo().Config
		config.MaxAge = 2 * time.Second
		must(js.UpdateStream(ctx, config))
	}
	for _, name := range []string{"triwire_feed_news", "triwire_graph_cell"} {
		require.Eventually(t, func() bool {
			state := must(js.Stream(ctx, name)).CachedInfo().State
			return state.FirstSeq > 2 && state.Msgs > 0
		}, time.Minute, 20*time.Millisecond)
	}

	late := openNews(t, js, nil)
	state, _ := late.Stream(1).State()
	require.Equal(t, "kept", state.String())
	require.NoError(t, late.Stream(2).Row(ctx, 1))
	require.NoError(t, feed.Stream(2).Row(ctx, 2))
	require.EqualValues(t, 3, feed.Stats().Frames)
	awaitCell(t, relayCell(t, js), "kept")
}

func TestLogsKeepToLimitsOnMessages(t *testing.T) {
	t.Parallel()
	js, ctx := startBroker(t, 1, "").connect(), within(t, time.Minute)
	require.NoError(t, openNews(t, js, nil).Close())
	config := must(js.Stream(ctx, "triwire_feed_news")).CachedInfo().Config
	config.MaxMsgSize = 2048
	config.MaxMsgs = 5
	must(js.UpdateStream(ctx, config))

	feed, large := openNews(t, js, nil), strings.Repeat("x", 4096)
	for range 4 {
		require.NoError(t, feed.Stream(1).Row(ctx, large))
	}
	require.ErrorContains(t, feed.Stream(1).Row(ctx, 1), "maximum messages exceeded")

	config.Discard = jetstream.DiscardOld
	must(js.UpdateStream(ctx, config))
	require.NoError(t, feed.Stream(2).Set(ctx, "kept"))
	state, _ := openNews(t, js, nil).Stream(2).State()
	require.Equal(t, "kept", state.String())
}

func TestLogsBringARecordThatTakesLongerThanTwoHeartbeats(t *testing.T) {
	t.Parallel()
	b := startBroker(t, 1, "")
	require.NoError(t, openNews(t, b.connect(), nil).Stream(1).Row(t.Context(), strings.Repeat("x", 250<<10)))
	link := must(slowlink.New(slowlink.Config{Rate: 100 << 10}).Relay("tcp", "127.0.0.1:"+b.ports[0]))
	t.Cleanup(func() { link.Close() })
	js := connectNATS(link.Addr())
	t.Cleanup(js.Conn().Close)
	require.EqualValues(t, 1, openNews(t, js, nil).Stats().Frames)
}

func TestLogsKeepToLimitsOnConsumers(t *testing.T) {
	t.Parallel()
	b := startBroker(t, 1, "accounts { A { jetstream { max_consumers: 1 }, users: [{user: a, password: a}] } }\nno_auth_user: a")
	js, ctx := b.connect(), within(t, time.Minute)
	ownCell(t, js)
	for range 2 {
		feed, relay := openNews(t, js, nil), relayCell(t, js)
		_, err := gs1nats.OpenFeed(ctx, js, "news", nil)
		require.ErrorContains(t, err, "maximum consumers")
		_, err = lazilynats.OpenRelay(ctx, js, "cell", nil)
		require.ErrorContains(t, err, "maximum consumers")
		require.NoError(t, feed.Close())
		require.NoError(t, relay.Close())
	}
}

func TestLogsAreOpenedWithoutCreationAndDeleted(t *testing.T) {
	t.Parallel()
	js, ctx := startBroker(t, 1, "").connect(), within(t, time.Minute)
	requireNothing := func() {
		require.NoError(t, gs1nats.DeleteFeed(ctx, js, "news", nil))
		require.NoError(t, lazilynats.Delete(ctx, js, "cell", nil))
		_, err := gs1nats.OpenFeed(ctx, js, "news", &gs1nats.Options{MustExist: true})
		require.ErrorIs(t, err, jetstream.ErrStreamNotFound)
		_, err = lazilynats.OpenRelay(ctx, js, "cell", &lazilynats.Options{MustExist: true})
		require.ErrorIs(t, err, jetstream.ErrStreamNotFound)
		require.Zero(t, must(js.AccountInfo(ctx)).Streams)
	}
	requireNothing()

	openNews(t, js, nil)
	feed := openNews(t, js, &gs1nats.Options{MustExist: true})
	owner, _ := ownCell(t, js)
	relay := relayCell(t, js)
	requireNothing()
	require.ErrorIs(t, feed.Stream(1).Row(ctx, 1), jetstream.ErrStreamNotFound)
	require.ErrorIs(t, owner.Wait(ctx), jetstream.ErrStreamNotFound)
	require.ErrorIs(t, relay.Wait(ctx), jetstream.ErrStreamNotFound)
}

func TestLogsTakeEachRowOfRivalPipelinesOnce(t *testing.T) {
	t.Parallel()
	const feeds, callers, rows = 3, 16, 20
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes), func(t *testing.T) {
			t.Parallel()
			b, ctx := startBroker(t, nodes, ""), within(t, 2*time.Minute)
			opts := &gs1nats.Options{Replicas: nodes}
			require.Eventually(t, func() bool { // a cluster takes a while to have all of its servers
				feed, err := gs1nats.OpenFeed(ctx, b.connect(), "news", opts)
				return err == nil && feed.Close() == nil
			}, time.Minute, 100*time.Millisecond)

			var publishers sync.WaitGroup
			for i := range feeds {
				feed := openNews(t, b.connect(), opts)
				for caller := range callers {
					publishers.Go(func() {
						for row := range rows {
							assert.NoError(t, feed.Stream(uint64(caller%2)).Row(ctx, fmt.Sprintf("r%d_%d_%d", i, caller, row)))
						}
					})
				}
			}
			publishers.Wait()

			js := b.connect()
			late := openNews(t, js, opts)
			require.EqualValues(t, feeds*callers*rows, late.Stats().Frames)
			follower := must(late.Follow(ctx, ""))
			defer follower.Close()
			seen := map[string]bool{}
			for range feeds * callers * rows {
				seen[string(must(follower.Recv(ctx)).Payload)] = true
			}
			require.Len(t, seen, feeds*callers*rows)

			stream, linked := must(js.Stream(ctx, "triwire_feed_news")), 0
			for seq := range stream.CachedInfo().State.LastSeq {
				header := must(stream.GetMsg(ctx, seq+1)).Header
				if header.Get(jetstream.MsgIDHeader) != "" || header.Get("Nats-Batch-Id") != "" {
					linked++
				}
			}
			require.Positive(t, linked, "records that shared a round trip")
		})
	}
}

func BenchmarkSharedFeedRows(b *testing.B) {
	const callers = 64
	row := strings.Repeat("x", 200)
	run := func(b *testing.B, publish func() error) {
		var left atomic.Int64
		left.Store(int64(b.N))
		var publishers sync.WaitGroup
		b.ResetTimer()
		for range callers {
			publishers.Go(func() {
				for left.Add(-1) >= 0 {
					if err := publish(); err != nil {
						b.Error(err)
					}
				}
			})
		}
		publishers.Wait()
	}
	b.Run("feed", func(b *testing.B) {
		stream := openNews(b, startBroker(b, 1, "").connect(), nil).Stream(1)
		run(b, func() error { return stream.Row(context.Background(), row) })
	})
	b.Run("bare", func(b *testing.B) {
		js, payload := startBroker(b, 1, "").connect(), []byte(row)
		must(js.CreateStream(b.Context(), jetstream.StreamConfig{Name: "bare"}))
		run(b, func() error {
			_, err := js.PublishAsync("bare", payload, jetstream.WithStallWait(time.Minute))
			return err
		})
		<-js.PublishAsyncComplete()
	})
}
