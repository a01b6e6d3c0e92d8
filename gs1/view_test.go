package gs1_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

func rows(t testing.TB, s *gs1.Stream, n int) {
	for i := range n {
		require.NoError(t, s.Row(t.Context(), i))
	}
}

func TestViewOnTheWire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		view := feed.View("")
		view.Add(1, 3)
		connect := func(resume string) gs1.Conn {
			client, server := pipe(t, nil)
			go func() { _ = view.ServeConn(t.Context(), server) }()
			sendControl(t, client, resume)
			return client
		}
		setSteps(t, feed.Stream(1), 0, 1)
		setSteps(t, feed.Stream(2), 0, 2)

		client := connect(`Resume{caughtup=t}`)
		cursor := expect(t, client, "ui Cursor", "1 0 doc", "ui CaughtUp", "ui Cursor")
		sendControl(t, client, "ResyncRequest{sid=2}")
		rows(t, feed.Stream(2), 1)
		rows(t, feed.Stream(3), 1)
		expect(t, client, "3 0 row", "ui Cursor")

		view.Remove(1)
		require.Equal(t, "Removed{sid=1}", expect(t, client, "ui Removed"))
		expect(t, client, "ui Cursor")
		view.Add(1)
		require.Equal(t, "Reset{reason=RESYNC sid=1}", expect(t, client, "ui Reset"))
		expect(t, client, "1 0 doc", "ui Cursor")

		client = connect(strings.Replace(cursor, "Cursor{at", "Resume{cursor", 1))
		require.Equal(t, "Visible{seq=0 sid=1}", expect(t, client, "ui Visible"))
		require.Equal(t, "Visible{sid=3}", expect(t, client, "ui Visible"))
		expect(t, client, "ui VisibleEnd", "ui Cursor", "3 0 row", "ui Cursor")

		expect(t, connect(`Resume{cursor=garbled}`), "ui Reset", "1 0 doc", "ui Reset", "ui Cursor")
		expect(t, connect(`Resume{cursor=latest}`), "1 0 doc", "ui Visible", "ui Cursor", "ui CaughtUp")
	})
}

func TestTheFramesOfOthersCauseNoGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{LogBytes: 2000}))
		feed.View("a").Add(1, 3)
		board := newViewBoard(t, feed, "a")
		follower := board.follow(nil)
		setSteps(t, feed.Stream(1), 0, 1)
		require.Equal(t, []string{"1 0 doc"}, pending(t, follower))

		setSteps(t, feed.Stream(2), 0, 100)
		setSteps(t, feed.Stream(1), 1, 2)
		require.Equal(t, []string{"1 1 patch"}, pending(t, follower))

		board.switchTo(nil)
		setSteps(t, feed.Stream(2), 100, 200)
		rows(t, feed.Stream(3), 1)
		board.switchTo(feed)
		require.Equal(t, []string{"3 0 row"}, pending(t, follower))

		// A new client has a gap only where its own SID has lost its start.
		require.Equal(t, []string{"SEQ_GAP 1", "1 1 doc", "3 0 row"}, pending(t, board.follow(nil)))
		require.Zero(t, feed.Stats().Gaps)

		board.switchTo(nil)
		setSteps(t, feed.Stream(1), 2, 3)
		setSteps(t, feed.Stream(2), 200, 300)
		board.switchTo(feed)
		require.Equal(t, []string{"SEQ_GAP", "1 2 doc", "SEQ_GAP 3"}, pending(t, follower))
	})
}

func TestAnIdleClientOfAViewResumesAfterARestart(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		opts := &gs1.Options{LogBytes: 2000}
		feed := open(opts)
		feed.View("a").Add(1)
		board := newViewBoard(t, feed, "a")
		follower := board.follow(nil)
		setSteps(t, feed.Stream(1), 0, 1)
		next(t, follower)
		setSteps(t, feed.Stream(2), 0, 100)
		time.Sleep(11 * time.Second) // a ping brings a fresh cursor

		board.switchTo(nil)
		require.NoError(t, feed.Close())
		feed = open(opts)
		feed.View("a").Add(1)
		setSteps(t, feed.Stream(1), 1, 2)
		board.switchTo(feed)
		require.Equal(t, []string{"1 1 patch"}, pending(t, follower))
	})
}

func TestAViewChangesWhileItsClientIsAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		view := feed.View("a")
		view.Add(1, 2)
		for sid := range uint64(4) {
			setSteps(t, feed.Stream(sid), 0, 2)
		}
		require.NoError(t, feed.Stream(3).End(t.Context()))
		board := newViewBoard(t, feed, "a")
		follower := board.follow(nil)
		require.Len(t, pending(t, follower), 4)

		board.switchTo(nil)
		view.Remove(1)
		view.Add(3, 4)
		rows(t, feed.Stream(4), 1)
		board.switchTo(feed)
		require.Equal(t, []string{"SEQ_GAP 3", "SID_REMOVED 1", "4 0 row", "3 2 doc"}, pending(t, follower))

		board.switchTo(feed)
		require.Empty(t, pending(t, follower))

		// One that starts from a cursor has missed nothing that it wanted.
		carried := board.follow(&gs1.Options{Cursor: follower.Cursor()})
		require.Empty(t, pending(t, carried))
		board.switchTo(feed)
		require.Empty(t, pending(t, carried))
	})
}

func TestViewsThatAreEmptyOrUnnamedAreNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{LogBytes: 1000, EndedBytes: 1, MaxSIDs: 5}))
		feed.View("").Add(1)
		follower := must(feed.View("passing").Follow(t.Context(), ""))
		require.Empty(t, pending(t, follower))
		require.NoError(t, follower.Close())
		require.Zero(t, gs1.Remembered(feed))

		for sid := range uint64(1000) {
			feed.View(fmt.Sprint("user", sid)).Add(sid)
			require.NoError(t, feed.Stream(sid).End(t.Context()))
		}
		require.Less(t, gs1.Remembered(feed), 60)
	})
}

// A viewer checks what a follower of a view gets against what it was ever granted.
type viewer struct {
	name     string
	board    *switchboard
	follower *gs1.Follower
	granted  map[uint64]bool // is false once a SID has been removed
	have     map[uint64]gs1.Update
	gaps     int
}

func (v *viewer) take(t *testing.T, wait time.Duration) (quiet bool) {
	ctx, cancel := context.WithTimeout(t.Context(), wait)
	defer cancel()
	u, err := v.follower.Recv(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		return true
	}

	fault, isFault := errors.AsType[*gs1.StreamError](err)
	if isFault && fault.SID == gs1.ControlSID {
		require.ErrorIs(t, err, gs1.ErrGap)
		clear(v.have)
		v.gaps++
		return false
	}
	if isFault {
		require.Contains(t, v.granted, fault.SID)
		require.Contains(t, []gs1.Code{gs1.ErrGap, gs1.ErrRemoved}, fault.Code, "%v", err)
		delete(v.have, fault.SID)
		return false
	}

	require.NoError(t, err)
	require.Contains(t, v.granted, u.SID)
	if last, seen := v.have[u.SID]; seen && u.Kind != gs1.KindDoc {
		require.Equal(t, last.Seq+1, u.Seq)
	}
	v.have[u.SID] = u
	return false
}

// Whatever is granted, revoked, forgotten, cut or restarted, each client gets only its own SIDs, and ends with exactly their states.
func TestRandomViews(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
				randomViews(t, rand.New(rand.NewPCG(seed, 1)), open)
			})
		})
	}
}

func randomViews(t *testing.T, rng *rand.Rand, open func(*gs1.Options) *gs1.Feed) {
	opts := &gs1.Options{LogBytes: 2000 << rng.IntN(8), CompactPatches: true}
	feed := open(opts)
	sids, fresh := []uint64{0, 1, 2, 3, 4, 5}, uint64(6)
	for _, sid := range sids {
		setSteps(t, feed.Stream(sid), 0, 1)
	}
	var viewers []*viewer
	for _, name := range []string{"a", "b"} {
		v := &viewer{name: name, board: newViewBoard(t, feed, name), granted: map[uint64]bool{}, have: map[uint64]gs1.Update{}}
		cursor := []string{"", gs1.CursorLatest}[rng.IntN(2)]
		v.follower = v.board.follow(&gs1.Options{QueueBytes: 1 << rng.IntN(14), Cursor: cursor})
		for u, err := range v.follower.CatchUp(t.Context()) {
			t.Fatal("the view is empty, and has", u, err)
		}
		viewers = append(viewers, v)
	}

	for n := range 300 {
		i, v := rng.IntN(len(sids)), viewers[rng.IntN(len(viewers))]
		stream := feed.Stream(sids[i])
		switch action := rng.IntN(100); {
		case action < 20:
			require.NoError(t, stream.SetAt(t.Context(), n, "n"))
		case action < 30:
			must(fmt.Fprint(stream.Text(t.Context(), "text"), n))
		case action < 38:
			rows(t, stream, 1)
		case action < 46:
			feed.View(v.name).Add(sids[i])
			v.granted[sids[i]] = true
		case action < 49 && v.granted[sids[i]]:
			feed.View(v.name).Remove(sids[i])
			v.granted[sids[i]] = false
		case action < 51:
			if rng.IntN(2) == 0 {
				require.NoError(t, stream.End(t.Context()))
			} else {
				require.NoError(t, feed.Forget(t.Context(), sids[i]))
			}
			sids[i], fresh = fresh, fresh+1
			setSteps(t, feed.Stream(sids[i]), 0, 1)
		case action < 56:
			v.board.switchTo(feed)
		case action < 58:
			for _, v := range viewers {
				v.board.switchTo(nil)
			}
			require.NoError(t, feed.Close())
			feed = open(opts)
			for _, v := range viewers {
				for sid, granted := range v.granted {
					if granted {
						feed.View(v.name).Add(sid)
					}
				}
				v.board.switchTo(feed)
			}
		default:
			v.take(t, 60*time.Millisecond)
		}
	}

	for _, v := range viewers {
		for quiet := false; !quiet; {
			quiet = v.take(t, 20*time.Second)
		}
		for sid, granted := range v.granted {
			state, exists := feed.Stream(sid).State()
			if !granted || !exists {
				require.NotContains(t, v.have, sid)
				continue
			}
			require.Equal(t, state.String(), v.have[sid].State.String(), "sid %d", sid)
		}
		if stats := feed.Stats(); stats.Retained == stats.Frames {
			require.Zero(t, v.gaps)
		}
	}
}

// One row goes to its one reader, among clients who each see five SIDs of their own.
func BenchmarkView(b *testing.B) {
	for _, clients := range []uint64{200, 2000} {
		b.Run(fmt.Sprint(clients), func(b *testing.B) {
			feed := closing(b, gs1.NewFeed(nil))
			var followers []*gs1.Follower
			for n := range clients {
				view := feed.View(fmt.Sprint(n))
				view.Add(5*n, 5*n+1, 5*n+2, 5*n+3, 5*n+4)
				followers = append(followers, closing(b, must(view.Follow(b.Context(), gs1.CursorLatest))))
			}
			for n := uint64(0); b.Loop(); n++ {
				sid := n % (5 * clients)
				must(0, feed.Stream(sid).Row(b.Context(), n))
				must(followers[sid/5].Recv(b.Context()))
			}
		})
	}
}
