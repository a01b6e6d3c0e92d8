package gs1_test

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// seenBy returns what a new client of a feed gets.
func seenBy(t *testing.T, feed *gs1.Feed, cursor string) []string {
	follower := must(feed.Follow(t.Context(), cursor))
	defer follower.Close()
	return pending(t, follower)
}

func TestForget(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		feed := open(nil)
		feed.View("a").Add(1, 2)
		for sid := range uint64(3) {
			setSteps(t, feed.Stream(sid), 0, 1)
		}
		require.NoError(t, feed.Stream(1).End(t.Context()))
		require.Equal(t, []uint64{0, 2}, feed.OpenSIDs())
		all, own := closing(t, must(feed.Follow(t.Context(), ""))), closing(t, must(feed.View("a").Follow(t.Context(), "")))
		require.Len(t, pending(t, all), 4)
		require.Len(t, pending(t, own), 3)
		cursor := all.Cursor()

		for _, sid := range []uint64{1, 2, 2, 99, gs1.ControlSID} {
			require.NoError(t, feed.Forget(t.Context(), sid))
		}
		require.Equal(t, []string{"SID_REMOVED 1", "SID_REMOVED 2"}, pending(t, all))
		require.Equal(t, []string{"SID_REMOVED 1", "SID_REMOVED 2"}, pending(t, own))

		for range 2 {
			require.Equal(t, []uint64{0}, feed.OpenSIDs())
			_, kept := feed.Stream(1).State()
			require.False(t, kept)
			require.ErrorIs(t, feed.Stream(2).Row(t.Context(), 1), gs1.ErrFinal)
			require.ErrorIs(t, feed.Relay(t.Context(), gs1.Frame{SID: 2}), gs1.ErrFinal)
			require.Equal(t, []string{"0 0 doc"}, seenBy(t, feed, ""))
			require.Equal(t, []string{"0 0 doc"}, seenBy(t, feed, gs1.CursorLatest))
			require.Empty(t, seenBy(t, feed, cursor))
			require.NoError(t, feed.Close())
			feed = open(nil)
		}
	})
}

func TestAForgottenSIDIsLeftOutOfOldSnapshots(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{LogBytes: 2000}))
		setSteps(t, feed.Stream(1), 0, 1)
		rows(t, feed.Stream(2), 100)
		require.Contains(t, seenBy(t, feed, ""), "1 0 doc")
		require.NoError(t, feed.Forget(t.Context(), 1))
		require.NotContains(t, seenBy(t, feed, ""), "1 0 doc")
	})
}

func TestEndedSIDsExpireAcrossRestarts(t *testing.T) {
	// With the smaller log, the times are in a snapshot.
	for _, logBytes := range []int{0, 1000} {
		onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
			opts := &gs1.Options{KeepEnded: time.Hour, LogBytes: logBytes}
			feed := open(opts)
			kept := func() (sids []uint64) {
				synctest.Wait()
				for sid := range uint64(4) {
					if _, ok := feed.Stream(sid).State(); ok {
						sids = append(sids, sid)
					}
				}
				return sids
			}
			setSteps(t, feed.Stream(3), 0, 1)
			for sid := range uint64(3) {
				setSteps(t, feed.Stream(sid), 0, 1)
				require.NoError(t, feed.Stream(sid).End(t.Context()))
				time.Sleep(20 * time.Minute)
			}
			require.Equal(t, []uint64{1, 2, 3}, kept())
			rows(t, feed.Stream(3), 50)

			require.NoError(t, feed.Close())
			time.Sleep(25 * time.Minute)
			feed = open(opts)
			require.Equal(t, []uint64{2, 3}, kept())
			time.Sleep(14 * time.Minute)
			require.Equal(t, []uint64{2, 3}, kept())
			time.Sleep(time.Minute)
			require.Equal(t, []uint64{3}, kept())
		})
	}
}

func TestServersThatShareALogExpireASIDOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, opts := new(memoryLog), &gs1.Options{KeepEnded: time.Minute}
		a, b := share(t, log, opts), share(t, log, opts)
		follower := closing(t, must(b.Follow(t.Context(), "")))
		require.NoError(t, a.Stream(1).End(t.Context()))
		time.Sleep(2 * time.Minute)
		require.Equal(t, []string{"1 0 ui", "SID_REMOVED 1"}, pending(t, follower))
		require.Len(t, log.all(), 4, "the start, the end, its time and the removal")
	})
}

func TestCursorLatest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{LogBytes: 2000}))
		setSteps(t, feed.Stream(1), 0, 50)
		setSteps(t, feed.Stream(2), 0, 2)
		require.NoError(t, feed.Stream(2).End(t.Context()))
		rows(t, feed.Stream(3), 2)
		require.NoError(t, feed.Stream(4).End(t.Context()))

		board := newSwitchboard(t, feed)
		follower := board.follow(&gs1.Options{Cursor: gs1.CursorLatest})
		rows(t, feed.Stream(3), 1)
		synctest.Wait()
		var backlog []string
		for u, err := range follower.CatchUp(t.Context()) {
			require.NoError(t, err)
			backlog = append(backlog, brief(u.Frame))
		}
		require.Equal(t, []string{"2 2 doc", "1 49 doc"}, backlog[:2])

		board.switchTo(feed)
		setSteps(t, feed.Stream(1), 50, 51)
		require.Equal(t, []string{"3 2 row", "1 50 patch"}, append(backlog[2:], pending(t, follower)...))
		for u, err := range follower.CatchUp(t.Context()) {
			t.Fatal("it has caught up, and gets", u, err)
		}
		require.Zero(t, feed.Stats().Gaps)
	})
}

func TestCatchUpEndsOnABusyFeed(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	rows(t, feed.Stream(1), 30_000)
	follower := closing(t, must(feed.Follow(t.Context(), "")))
	received := 0
	for _, err := range follower.CatchUp(t.Context()) {
		require.NoError(t, err)
		rows(t, feed.Stream(2), 1)
		received++
	}
	require.InDelta(t, 30_250, received, 250)
}

func TestAFollowerInTheProcessEndsWithItsFeed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := gs1.NewFeed(&gs1.Options{MaxConns: 1})
		newSwitchboard(t, feed).follow(nil)
		synctest.Wait()
		follower := closing(t, must(feed.Follow(t.Context(), gs1.CursorLatest)))
		require.NoError(t, feed.Stream(1).End(t.Context()))
		require.NoError(t, feed.Close())
		require.True(t, next(t, follower).Final)
		requireFault(t, follower, gs1.ErrRefused, "the feed is closed")

		_, err := feed.Follow(context.Background(), "")
		require.ErrorContains(t, err, "the feed is closed")
	})
}

func TestExpiredSIDsLeaveNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{KeepEnded: 10 * time.Second}))
		for sid := range uint64(1000) {
			require.NoError(t, feed.Stream(sid).End(t.Context()))
			time.Sleep(time.Second)
		}
		require.Less(t, gs1.Endings(feed), 25)
	})
}

func TestTheLargestSIDExpiresAcrossARestart(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		opts := &gs1.Options{KeepEnded: time.Hour, LogBytes: 1000}
		feed := open(opts)
		setSteps(t, feed.Stream(math.MaxUint64), 0, 1)
		require.NoError(t, feed.Stream(math.MaxUint64).End(t.Context()))
		rows(t, feed.Stream(1), 50)
		require.NoError(t, feed.Close())

		time.Sleep(50 * time.Minute)
		follower := closing(t, must(open(opts).Follow(t.Context(), gs1.CursorLatest)))
		require.Equal(t, []string{"18446744073709551615 1 doc"}, pending(t, follower))
		time.Sleep(10 * time.Minute)
		require.Equal(t, []string{"SID_REMOVED 18446744073709551615"}, pending(t, follower))
	})
}

// A failure after the rename leaves the next segment's file, and whoever opens the folder goes on from that.
func TestNoFrameGoesBeforeASegmentThatCouldNotBeBegun(t *testing.T) {
	dir := t.TempDir()
	feed := closing(t, must(gs1.OpenFeed(dir, nil)))
	setSteps(t, feed.Stream(1), 0, 1)

	second := filepath.Join(dir, "00000000000000000001.gs1")
	require.NoError(t, os.Mkdir(second, 0o777))
	require.Error(t, feed.Forget(t.Context(), 1))
	require.NoError(t, os.Remove(second))

	require.NoError(t, feed.Stream(1).Row(t.Context(), "later"))
	require.FileExists(t, second)
	require.Contains(t, string(must(os.ReadFile(second))), "later")
}

func TestARelayedAckEndsNoSID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{KeepEnded: time.Second}))
		rows(t, feed.Stream(1), 1)
		require.NoError(t, feed.Relay(t.Context(), gs1.Frame{SID: 1, Kind: gs1.KindAck, Final: true}))
		time.Sleep(time.Minute)
		require.Equal(t, []uint64{1}, feed.OpenSIDs())
	})
}

// A failingLog refuses to append while it is full.
type failingLog struct {
	lagging
	full *atomic.Bool
}

func (l failingLog) Append(ctx context.Context, after uint64, record []byte) (uint64, error) {
	if l.full.Load() {
		return 0, errors.New("no space left")
	}
	return l.lagging.Append(ctx, after, record)
}

func TestExpiryWaitsOutAFullLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := failingLog{lagging{new(memoryLog), time.Second}, new(atomic.Bool)}
		feed := closing(t, must(gs1.ShareFeed(t.Context(), log, &gs1.Options{KeepEnded: time.Minute})))
		setSteps(t, feed.Stream(1), 0, 1)
		require.NoError(t, feed.Stream(1).End(t.Context()))

		log.full.Store(true)
		time.Sleep(time.Hour)
		require.ErrorContains(t, feed.Forget(t.Context(), 1), "no space left")
		require.Equal(t, []string{"1 1 doc"}, seenBy(t, feed, gs1.CursorLatest))

		log.full.Store(false)
		time.Sleep(10 * time.Second)
		require.Empty(t, seenBy(t, feed, gs1.CursorLatest))
	})
}
