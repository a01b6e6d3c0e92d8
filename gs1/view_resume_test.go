package gs1_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// inView runs test in a bubble, with the view "a" of a new feed and a switchboard for it.
func inView(t *testing.T, test func(t *testing.T, feed *gs1.Feed, board *switchboard)) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		test(t, feed, newViewBoard(t, feed, "a"))
	})
}

func TestAClientGetsTheEndOfAStatelessSIDThatWasAddedWhileItWasAway(t *testing.T) {
	inView(t, func(t *testing.T, feed *gs1.Feed, board *switchboard) {
		rows(t, feed.Stream(1), 2)
		require.NoError(t, feed.Stream(1).End(t.Context()))
		rows(t, feed.Stream(2), 2)
		follower := board.follow(nil)
		require.Empty(t, pending(t, follower))

		board.switchTo(nil)
		feed.View("a").Add(1)
		board.switchTo(feed)
		require.Equal(t, []string{"SEQ_GAP 1", "NO_STATE 1", "1 2 ui", "NO_STATE 1"}, pending(t, follower))

		// An end that lies after the client's place comes from the log, and only from there.
		board.switchTo(nil)
		feed.View("a").Add(2)
		require.NoError(t, feed.Stream(2).End(t.Context()))
		board.switchTo(feed)
		require.Equal(t, []string{"SEQ_GAP 2", "NO_STATE 2", "2 2 ui", "NO_STATE 2"}, pending(t, follower))

		board.switchTo(feed)
		require.Empty(t, pending(t, follower))
	})
}

func TestAFinalDocIsNotRepeatedByTheAnswerToARequest(t *testing.T) {
	inView(t, func(t *testing.T, feed *gs1.Feed, board *switchboard) {
		setSteps(t, feed.Stream(1), 0, 2)
		follower := board.follow(nil)
		require.Empty(t, pending(t, follower))

		board.switchTo(nil)
		feed.View("a").Add(1)
		require.NoError(t, feed.Stream(1).End(t.Context()))
		board.switchTo(feed)
		require.Equal(t, []string{"SEQ_GAP 1", "1 2 doc"}, pending(t, follower))
	})
}

func TestARawFollowerHearsHowItsViewHasChanged(t *testing.T) {
	inView(t, func(t *testing.T, feed *gs1.Feed, board *switchboard) {
		feed.View("a").Add(1, 2)
		for sid := range uint64(4) {
			setSteps(t, feed.Stream(sid), 0, 1)
		}
		follower := board.follow(&gs1.Options{Raw: true})
		require.Equal(t, []string{"1 0 doc", "2 0 doc"}, pending(t, follower))

		board.switchTo(nil)
		feed.View("a").Remove(1)
		feed.View("a").Add(3)
		board.switchTo(feed)
		require.Equal(t, []string{"SEQ_GAP 3", "SID_REMOVED 1", "3 0 doc"}, pending(t, follower))

		board.switchTo(feed)
		require.Empty(t, pending(t, follower))
	})
}

func TestASIDIsAddedWhileAFollowerFromACursorIsCutOffInItsBacklog(t *testing.T) {
	inView(t, func(t *testing.T, feed *gs1.Feed, board *switchboard) {
		feed.View("a").Add(1)
		setSteps(t, feed.Stream(2), 0, 1)
		rows(t, feed.Stream(1), 1)
		first := board.follow(nil)
		pending(t, first)
		cursor := first.Cursor()
		require.NoError(t, first.Close())

		rows(t, feed.Stream(1), 3000)
		follower := board.follow(&gs1.Options{Cursor: cursor, QueueBytes: 1})
		for range 1000 {
			next(t, follower)
		}
		board.switchTo(nil)
		feed.View("a").Add(2)
		board.switchTo(feed)
		require.Contains(t, pending(t, follower), "2 0 doc")
	})
}

func TestForgettingASIDThatNeverBeganTakesItFromViews(t *testing.T) {
	inView(t, func(t *testing.T, feed *gs1.Feed, _ *switchboard) {
		feed.View("a").Add(1)
		require.NoError(t, feed.Forget(t.Context(), 1))
		require.Zero(t, gs1.Remembered(feed))
	})
}

func TestAServerThatTheTrimmingOvertakesForgetsWhatItMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, opts := new(memoryLog), &gs1.Options{LogBytes: 4000}
		writer, slow := share(t, log, opts), share(t, log, opts)
		slow.View("a").Add(1)
		setSteps(t, writer.Stream(1), 0, 1)
		time.Sleep(6 * time.Second)

		require.NoError(t, writer.Forget(t.Context(), 1))
		for range 200 {
			rows(t, writer.Stream(2), 1)
			synctest.Wait()
		}
		time.Sleep(6 * time.Second)
		require.Equal(t, 2, gs1.Remembered(slow), "both SIDs, and no view")
		require.ErrorIs(t, slow.Stream(1).Row(t.Context(), 1), gs1.ErrFinal)
	})
}

func TestAFollowerInTheProcessMayTakeItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := gs1.NewFeed(&gs1.Options{QueueBytes: 1, MaxConns: 1})
		follower := closing(t, must(feed.Follow(t.Context(), "")))
		rows(t, feed.Stream(1), 3000)
		time.Sleep(5 * time.Minute)

		// It takes no client's place, either.
		client := newSwitchboard(t, feed).follow(nil)
		require.Equal(t, "1 0 row", brief(next(t, client).Frame))
		require.NoError(t, client.Close())
		synctest.Wait()

		closed := make(chan error, 1)
		go func() { closed <- feed.Close() }()
		synctest.Wait()
		for seq := range 3000 {
			require.Equal(t, fmt.Sprint("1 ", seq, " row"), brief(next(t, follower).Frame))
		}
		require.NoError(t, <-closed)
		require.Zero(t, feed.Stats().Dropped)
	})
}

func TestAFollowerDropsAnEndThatAnswersItsRequestAgain(t *testing.T) {
	for _, raw := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			client, server := pipe(t, nil)
			dial := func(context.Context, gs1.Resume) (gs1.Conn, error) { return client, nil }
			follower := closing(t, must(gs1.NewFollower(t.Context(), dial, &gs1.Options{Raw: raw})))

			end := gs1.Frame{SID: 1, Seq: 5, Kind: gs1.KindUI, Payload: []byte("End{}"), Final: true}
			sendControl(t, server, "Visible{seq=4 sid=1}")
			require.NoError(t, server.Send(t.Context(), end, end))
			sendControl(t, server, "Reset{reason=NO_STATE sid=1}")

			got := slices.DeleteFunc(pending(t, follower), func(s string) bool { return s == "NO_STATE 1" })
			require.Equal(t, []string{"SEQ_GAP 1", "1 5 ui"}, got)
		})
	}
}
