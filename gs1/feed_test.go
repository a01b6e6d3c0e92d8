package gs1_test

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

func setSteps(t testing.TB, s *gs1.Stream, from, to int) {
	for n := from; n < to; n++ {
		require.NoError(t, s.Set(t.Context(), step(n)))
	}
}

// rawClient connects a Conn that does only what the test makes it.
func rawClient(t *testing.T, feed *gs1.Feed) (gs1.Conn, <-chan error) {
	client, server := pipe(t, nil)
	served := make(chan error, 1)
	go func() { served <- feed.ServeConn(t.Context(), server) }()
	return client, served
}

func sendControl(t *testing.T, c gs1.Conn, payload string) {
	require.NoError(t, c.Send(t.Context(), gs1.Frame{SID: gs1.ControlSID, Kind: gs1.KindUI, Payload: []byte(payload)}))
}

// expect returns the payload of the last frame.
func expect(t *testing.T, c gs1.Conn, frames ...string) (payload string) {
	t.Helper()
	for _, want := range frames {
		f := must(c.Recv(t.Context()))
		require.Equal(t, want, brief(f), string(f.Payload))
		payload = string(f.Payload)
	}
	return payload
}

func TestFeedOnTheWire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		setSteps(t, feed.Stream(1), 0, 2)
		require.NoError(t, feed.Stream(2).Row(t.Context(), 0))

		first, _ := rawClient(t, feed)
		sendControl(t, first, `Resume{cursor=""}`)
		cursor := expect(t, first, "ui Cursor", "1 0 doc", "1 1 patch", "2 0 row", "ui Cursor")
		require.Regexp(t, `^Cursor\{at="\w+"\}$`, cursor)
		resume := strings.Replace(cursor, "Cursor{at", "Resume{cursor", 1)
		setSteps(t, feed.Stream(1), 2, 3)
		expect(t, first, "1 2 patch", "ui Cursor")

		sendControl(t, first, "ResyncRequest{reason=BASE_MISMATCH sid=1}")
		require.Equal(t, "Reset{reason=RESYNC sid=1}", expect(t, first, "ui Reset"))
		expect(t, first, "1 2 doc", "ui Cursor")
		sendControl(t, first, "ResyncRequest{sid=2}")
		require.Equal(t, "Reset{reason=NO_STATE sid=2}", expect(t, first, "ui Reset"))
		require.NoError(t, first.Send(t.Context(), gs1.Frame{SID: 1, Kind: gs1.KindPing}))
		expect(t, first, "ui Cursor", "pong")

		second, _ := rawClient(t, feed)
		sendControl(t, second, resume)
		expect(t, second, "ui Cursor", "1 2 patch", "ui Cursor")

		garbled, _ := rawClient(t, feed)
		sendControl(t, garbled, strings.Replace(resume, "003", "002", 1))
		require.Equal(t, "Reset{reason=CURSOR_INVALID}", expect(t, garbled, "ui Reset"))
		expect(t, garbled, "1 2 doc", "ui Reset", "ui Cursor")

		// A client that says nothing is new, and is kept though it answers no ping. A late Resume still counts.
		quiet, _ := rawClient(t, feed)
		expect(t, quiet, "ui Joined", "ui Cursor", "1 0 doc", "1 1 patch", "2 0 row", "1 2 patch", "ui Cursor")
		expect(t, quiet, "ping", "ping", "ping", "ping", "ping")
		sendControl(t, quiet, resume)
		expect(t, quiet, "ui Resumed", "ui Cursor", "1 2 patch", "ui Cursor")
	})
}

func TestClientThatCannotResumeIsToldAndGetsTheState(t *testing.T) {
	for reason, away := range map[string]func(t *testing.T, feed *gs1.Feed, opts *gs1.Options) *gs1.Feed{
		"no longer reaches back": func(_ *testing.T, feed *gs1.Feed, _ *gs1.Options) *gs1.Feed { return feed },
		"started anew": func(t *testing.T, _ *gs1.Feed, _ *gs1.Options) *gs1.Feed {
			return closing(t, gs1.NewFeed(nil))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			opts := &gs1.Options{LogBytes: 2000}
			feed := closing(t, gs1.NewFeed(opts))
			board := newSwitchboard(t, feed)
			follower := board.follow(nil)
			setSteps(t, feed.Stream(1), 0, 1)
			next(t, follower)

			board.switchTo(nil)
			feed = away(t, feed, opts)
			setSteps(t, feed.Stream(2), 0, 2)
			require.NoError(t, feed.Stream(2).Send(t.Context(), gs1.Frame{Kind: gs1.KindErr, Payload: []byte("Error{}"), Final: true}))
			require.NoError(t, feed.Stream(3).Row(t.Context(), 0))
			setSteps(t, feed.Stream(1), 1, 100)
			board.switchTo(feed)

			requireFault(t, follower, gs1.ErrGap, reason)
			requireState(t, step(1), next(t, follower))
			require.Equal(t, "2 2 err", brief(next(t, follower).Frame))
			requireState(t, step(99), next(t, follower))
			requireFault(t, follower, gs1.ErrGap, "sid 3")
			setSteps(t, feed.Stream(1), 100, 101)
			requireState(t, step(100), next(t, follower))
			require.EqualValues(t, 1, feed.Stats().Gaps)
		})
	}
}

func TestLateClientGetsADocAndThenAllThatIsRetained(t *testing.T) {
	feed := closing(t, gs1.NewFeed(&gs1.Options{LogBytes: 3000}))
	setSteps(t, feed.Stream(1), 0, 100)
	stats := feed.Stats()
	require.Equal(t, gs1.FeedStats{Frames: 100, Retained: stats.Retained, OpenSIDs: 1}, stats)
	require.InDelta(t, 22, stats.Retained, 3)

	follower := newSwitchboard(t, feed).follow(nil)
	requireFault(t, follower, gs1.ErrGap, "its first frame")
	for n := 99 - int(stats.Retained); n < 100; n++ {
		u := next(t, follower)
		requireState(t, step(n), u)
		require.EqualValues(t, n, u.Seq)
	}
}

func TestSlowClientDelaysNobodyAndIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{LogBytes: 1 << 20}))
		stuck, served := rawClient(t, feed)
		sendControl(t, stuck, "Resume{}")
		expect(t, stuck, "ui Cursor")
		board := newSwitchboard(t, feed)
		quick, slow := board.follow(nil), board.follow(nil)

		heap := func() int64 {
			var m runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&m)
			return int64(m.HeapAlloc)
		}
		start, before, row := time.Now(), heap(), gs1.Frame{Kind: gs1.KindRow, Payload: make([]byte, 100_000)}
		setSteps(t, feed.Stream(1), 0, 1)
		next(t, quick)
		for range 500 {
			require.NoError(t, feed.Stream(1).Send(t.Context(), row))
			next(t, quick)
		}
		require.Zero(t, time.Since(start))
		require.Less(t, heap()-before, int64(10<<20), "of 50 MB published")

		require.NoError(t, feed.Stream(1).End(t.Context()))
		final, faults := untilFinal(t, slow)
		requireState(t, step(0), final)
		require.NotEmpty(t, faults)
		require.ErrorIs(t, faults[0], gs1.ErrGap)

		require.ErrorContains(t, <-served, "has read nothing for 30s")
		require.EqualValues(t, 1, feed.Stats().Dropped)
	})
}

func TestClientThatStopsPingingIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, served := rawClient(t, closing(t, gs1.NewFeed(nil)))
		require.NoError(t, client.Send(t.Context(), gs1.Frame{SID: gs1.ControlSID, Kind: gs1.KindPing}))
		for err := error(nil); err == nil; {
			_, err = client.Recv(t.Context())
		}
		require.ErrorContains(t, <-served, "has sent nothing for 30s")
	})
}

func TestMaxConns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{MaxConns: 1}))
		setSteps(t, feed.Stream(1), 0, 1)
		board := newSwitchboard(t, feed)
		first := board.follow(nil)
		next(t, first)
		second := board.follow(nil)
		requireFault(t, second, gs1.ErrLimit, "too many clients")

		require.NoError(t, first.Close())
		require.NoError(t, feed.Stream(1).End(t.Context()))
		final, _ := untilFinal(t, second)
		requireState(t, step(0), final)
	})
}

func TestFollowerGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		board := newSwitchboard(t, feed)
		var attempts []time.Time
		follower := closing(t, must(gs1.NewFollower(t.Context(), func(ctx context.Context, from gs1.Resume) (gs1.Conn, error) {
			attempts = append(attempts, time.Now())
			return board.dial(ctx, from)
		}, &gs1.Options{RetryFor: 30 * time.Second})))
		setSteps(t, feed.Stream(4), 0, 1)
		next(t, follower)

		board.switchTo(nil)
		requireFault(t, follower, gs1.ErrCut, "sid [4]: gs1: the feed has been gone for 30s (Options.RetryFor): nobody is there")
		n := len(attempts)
		require.LessOrEqual(t, attempts[1].Sub(attempts[0]), 100*time.Millisecond)
		require.InDelta(t, 3750*time.Millisecond, attempts[n-1].Sub(attempts[n-2]), float64(1250*time.Millisecond))

		_, err := gs1.NewFollower(t.Context(), board.dial, nil)
		require.ErrorContains(t, err, "nobody is there")
	})
}

func TestCursorCarriesOverToAnotherFollower(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		board := newSwitchboard(t, feed)
		first := board.follow(nil)
		for n := range 3 {
			setSteps(t, feed.Stream(1), n, n+1)
			synctest.Wait()
		}
		next(t, first)
		next(t, first) // the third frame has arrived, and has not been received

		second := board.follow(&gs1.Options{Cursor: first.Cursor()})
		requireFault(t, second, gs1.ErrNoState, "seq 2")
		require.Equal(t, "1 2 patch", brief(next(t, second).Frame))
		requireState(t, step(2), next(t, second))
	})
}

func TestRelayChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{CRC: true}))
		require.ErrorIs(t, feed.Relay(t.Context(), gs1.Frame{SID: gs1.ControlSID}), gs1.ErrInvalid)
		board := newSwitchboard(t, feed)
		follower := board.follow(&gs1.Options{Raw: true, QueueBytes: 1})

		// Even frames out of order, on SIDs that have ended, come once each across breaks.
		rng := rand.New(rand.NewPCG(1, 2))
		var frames []gs1.Frame
		for range 1000 {
			f := randomFrame(rng, 5000)
			f.SID, f.Seq = f.SID%3, f.Seq%5
			frames = append(frames, f)
			require.NoError(t, feed.Relay(t.Context(), f))
		}
		for _, f := range frames {
			require.Equal(t, f, next(t, follower).Frame)
			if rng.IntN(20) == 0 {
				board.switchTo(feed)
			}
		}
		require.Greater(t, follower.Stats().Reconnects, int64(10))
	})
}

func TestSeqNeverWraps(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	require.NoError(t, feed.Relay(t.Context(), gs1.Frame{SID: 1, Seq: math.MaxUint64}))
	require.ErrorContains(t, feed.Stream(1).End(t.Context()), "has used every seq")
}

func TestEndedStatesAreBounded(t *testing.T) {
	feed := closing(t, gs1.NewFeed(&gs1.Options{EndedBytes: 1100, MaxSIDs: 1}))
	for sid := range uint64(100) {
		setSteps(t, feed.Stream(sid), 0, 1)
		require.NoError(t, feed.Stream(sid).End(t.Context()))
	}
	for sid := range uint64(100) {
		_, kept := feed.Stream(sid).State()
		require.Equal(t, sid >= 97, kept, sid)
	}
}

func TestCloseLetsClientsFinish(t *testing.T) {
	feed := gs1.NewFeed(nil)
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	served := make(chan error)
	go func() { served <- feed.Serve(t.Context(), ln) }()

	// As netcat does, this client shuts its sending side at once.
	socket := closing(t, must(net.Dial("tcp", ln.Addr().String())))
	require.NoError(t, socket.(*net.TCPConn).CloseWrite())
	frames := gs1.NewReader(socket, nil)
	must(frames.Read())
	for range 200 {
		require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindRow, Payload: make([]byte, 100_000)}))
	}
	closed := make(chan error)
	go func() { closed <- feed.Close() }()
	rows := 0
	for f, err := range frames.All() {
		if require.NoError(t, err); f.SID == 1 {
			rows++
		}
	}
	require.Equal(t, 200, rows)
	require.NoError(t, <-closed)
	require.NoError(t, <-served)
	require.ErrorIs(t, feed.Stream(1).End(t.Context()), net.ErrClosed)
}

func TestFeedIntoAPipe(t *testing.T) {
	feed := gs1.NewFeed(nil)
	r, w := io.Pipe()
	served := make(chan error)
	go func() { served <- feed.ServeConn(t.Context(), gs1.NewConn(nil, w, nil)) }()
	out := closing(t, gs1.NewConn(r, nil, nil))
	setSteps(t, feed.Stream(1), 0, 2)
	expect(t, out, "1 0 doc", "1 1 patch")
	require.NoError(t, feed.Close())
	require.NoError(t, <-served)
}

// Whatever happens on the way, a follower ends each SID with the publisher's state.
func TestRandomBreaksGapsAndRestarts(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			dir := t.TempDir()
			synctest.Test(t, func(t *testing.T) { randomRun(t, rand.New(rand.NewPCG(seed, 0)), dir) })
		})
	}
}

func randomRun(t *testing.T, rng *rand.Rand, dir string) {
	const sids = 3
	opts := &gs1.Options{LogBytes: 2000 << rng.IntN(8)}
	feed := closing(t, must(gs1.OpenFeed(dir, opts)))
	board := newSwitchboard(t, feed)
	follower := board.follow(&gs1.Options{QueueBytes: 1 << rng.IntN(14)})

	want, have, gaps := map[uint64]glyph.Value{}, map[uint64]gs1.Update{}, 0
	take := func(ctx context.Context) {
		u, err := follower.Recv(ctx)
		switch last, seen := have[u.SID]; {
		case ctx.Err() != nil && err != nil:
		case err != nil:
			require.ErrorIs(t, err, gs1.ErrGap)
			if strings.Contains(err.Error(), "every SID") {
				clear(have)
				gaps++
			}
		default:
			require.True(t, !seen || u.Seq == last.Seq+1, "seq %d after %d", u.Seq, last.Seq)
			require.Equal(t, u.Kind != gs1.KindRow, u.Changed)
			have[u.SID] = u
		}
	}
	for n := range 300 {
		stream := feed.Stream(rng.Uint64N(sids))
		switch action := rng.IntN(100); {
		case action < 40:
			setSteps(t, stream, n, n+1)
		case action < 55:
			require.NoError(t, stream.Row(t.Context(), n))
		case action < 60:
			board.switchTo(feed)
		case action < 62:
			board.switchTo(nil)
			require.NoError(t, feed.Close())
			feed = closing(t, must(gs1.OpenFeed(dir, opts)))
			board.switchTo(feed)
		default:
			ctx, cancel := context.WithTimeout(t.Context(), 60*time.Millisecond)
			take(ctx)
			cancel()
		}
	}
	for sid := range uint64(sids) {
		want[sid], _ = feed.Stream(sid).State()
		require.NoError(t, feed.Stream(sid).End(t.Context()))
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for ctx.Err() == nil {
		take(ctx)
	}
	for sid, state := range want {
		require.True(t, have[sid].Final)
		requireState(t, state, have[sid])
	}
	if stats := feed.Stats(); stats.Retained == stats.Frames {
		require.Zero(t, gaps)
	}
}

func BenchmarkFeed(b *testing.B) {
	feed := closing(b, gs1.NewFeed(&gs1.Options{LogBytes: math.MaxInt32}))
	client, server := sockets(b, nil)
	go func() { _ = feed.ServeConn(b.Context(), server) }()
	session := gs1.NewSession(client, &gs1.Options{ManualAck: true})
	defer session.Close()
	row := gs1.Frame{Kind: gs1.KindRow, Payload: make([]byte, 64)}
	require.NoError(b, feed.Stream(1).Send(b.Context(), row))
	next(b, session)
	b.ReportAllocs()
	b.ResetTimer()
	go func() {
		for stream, n := feed.Stream(1), 0; n < b.N; n++ {
			_ = stream.Send(b.Context(), row)
		}
	}()
	for range b.N {
		must(session.Recv(b.Context()))
	}
}
