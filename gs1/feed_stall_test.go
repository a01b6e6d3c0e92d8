package gs1_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// A hookedLog calls a hook before each Append.
type hookedLog struct {
	lagging
	hook *func()
}

func (l hookedLog) Append(ctx context.Context, after uint64, record []byte) (uint64, error) {
	(*l.hook)()
	return l.lagging.Append(ctx, after, record)
}

// onEachStorage runs test on a feed that has step(0) on SID 1, and whose further writes wait until resume.
func onEachStorage(t *testing.T, test func(t *testing.T, feed *gs1.Feed, resume func())) {
	for _, storage := range []string{"disk", "broker"} {
		t.Run(storage, func(t *testing.T) {
			dir := t.TempDir()
			synctest.Test(t, func(t *testing.T) {
				var feed *gs1.Feed
				hook := func() {}
				if storage == "disk" {
					feed = must(gs1.OpenFeed(dir, nil))
					gs1.BeforeJournalWrites(feed, func() { hook() })
				} else {
					feed = must(gs1.ShareFeed(t.Context(), hookedLog{lagging{new(memoryLog), time.Second}, &hook}, nil))
				}
				setSteps(t, closing(t, feed).Stream(1), 0, 1)

				stalled, resume := context.WithCancel(t.Context())
				hook = func() { <-stalled.Done() }
				test(t, feed, resume)
			})
		})
	}
}

func TestAStalledWriteHoldsUpOnlyPublishers(t *testing.T) {
	onEachStorage(t, func(t *testing.T, feed *gs1.Feed, resume func()) {
		board := newSwitchboard(t, feed)
		early := board.follow(nil)
		go func() { assert.NoError(t, feed.Stream(1).Set(t.Context(), step(1))) }()
		synctest.Wait()

		late := board.follow(nil)
		requireState(t, step(0), next(t, early))
		requireState(t, step(0), next(t, late))
		state, _ := feed.Stream(1).State()
		require.Zero(t, state.Get("n").Int())

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		require.ErrorIs(t, feed.Stream(2).End(ctx), context.DeadlineExceeded)
		require.Equal(t, gs1.FeedStats{Frames: 1, Retained: 1, Clients: 2, OpenSIDs: 1}, feed.Stats())
		require.Zero(t, early.Stats().Reconnects)

		resume()
		requireState(t, step(1), next(t, early))
		requireState(t, step(1), next(t, late))
	})
}

func TestPublishersThatWaitGoInTheOrderTheyCame(t *testing.T) {
	onEachStorage(t, func(t *testing.T, feed *gs1.Feed, resume func()) {
		const publishers = 500
		for n := 1; n <= publishers; n++ {
			go func() { assert.NoError(t, feed.Stream(1).Set(t.Context(), step(n))) }()
			synctest.Wait()
		}
		resume()
		follower := newSwitchboard(t, feed).follow(nil)
		for n := 0; n <= publishers; n++ {
			requireState(t, step(n), next(t, follower))
		}
	})
}

func TestCloseDeliversTheFrameThatIsBeingWritten(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		feed := must(gs1.OpenFeed(dir, nil))
		stalled, resume := context.WithCancel(t.Context())
		gs1.BeforeJournalWrites(feed, func() { <-stalled.Done() })
		follower := newSwitchboard(t, feed).follow(nil)

		go func() { assert.NoError(t, feed.Stream(1).End(t.Context())) }()
		synctest.Wait()
		closed := make(chan error)
		go func() { closed <- feed.Close() }()
		synctest.Wait()

		resume()
		require.True(t, next(t, follower).Final)
		require.NoError(t, <-closed)
	})
}
