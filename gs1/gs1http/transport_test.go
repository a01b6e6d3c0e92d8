package gs1http_test

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/gs1/gs1http"
)

func TestAnyPayloadCrossesByteForByte(t *testing.T) {
	payloads := []string{
		"", "\n", "\n\n\n", "\r", "a\r\nb\r", " leading", "\n  two\n", "trailing \n", ": comment", "data: x\n\nid: 7\nevent: gs1-base64\nretry: 1\n\n",
		"\ufeffmark", "\x00", "\xff\xfe", "\u2028\u0085", "@frame{v=1 sid=1 seq=0 kind=doc len=0}\n\n",
		strings.Repeat("x", 32<<10), strings.Repeat("é", 1<<20), strings.Repeat("\n", 100_000), strings.Repeat("\xff", 1<<20),
	}
	rng, pieces := rand.New(rand.NewPCG(1, 1)), []string{"\n", "\r", " ", ":", "data", "id", "é", "\x80"}
	for range 300 {
		var b strings.Builder
		for range rng.IntN(8) {
			b.WriteString(pieces[rng.IntN(len(pieces))])
		}
		payloads = append(payloads, b.String())
	}
	eachScheme(t, schemes, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(nil))
		follower := follow(t, scheme, feed, gs1.Options{})
		for seq, payload := range payloads {
			require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindRow, Payload: []byte(payload), HasCRC: seq%2 == 0}))
		}
		for seq, payload := range payloads {
			u := must(follower.Recv(patient(t)))
			require.True(t, payload == string(u.Payload) && u.HasCRC == (seq%2 == 0), "payload %d", seq)
		}
		require.Zero(t, follower.Stats().Reconnects)
	})
}

func TestOnlyOurLimitRefusesAFrame(t *testing.T) {
	const limit = 200_000
	eachScheme(t, schemes, func(t *testing.T, scheme string) {
		for _, c := range []struct {
			fill string
			over int
		}{{"x", 1}, {"\xff", 1}, {"x", 4 * limit}} {
			feed := closing(t, gs1.NewFeed(nil))
			follower := follow(t, scheme, feed, gs1.Options{MaxPayloadBytes: limit})
			for _, size := range []int{limit, limit + c.over} {
				require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindRow, Payload: bytes.Repeat([]byte(c.fill), size)}))
			}
			require.Len(t, must(follower.Recv(patient(t))).Payload, limit)
			_, err := follower.Recv(patient(t))
			require.ErrorIs(t, err, gs1.ErrPayloadTooLarge)
			require.ErrorIs(t, err, gs1.ErrCut)
			require.ErrorContains(t, err, "Options.MaxPayloadBytes")
		}
	})
}

func TestReceiveThatTimesOutLosesNothing(t *testing.T) {
	eachScheme(t, append([]string{"pipe"}, schemes...), func(t *testing.T, scheme string) {
		var server, client gs1.Conn
		if scheme == "pipe" {
			r, w := io.Pipe()
			server, client = closing(t, gs1.NewConn(nil, w, &gs1.Options{MaxPayloadBytes: 1 << 20})), closing(t, gs1.NewConn(r, nil, nil))
		} else {
			server, client = connect(t, scheme, gs1.Options{MaxPayloadBytes: 1 << 20}, gs1.Options{})
		}
		recv := func() (gs1.Frame, error) {
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Microsecond)
			defer cancel()
			return client.Recv(ctx)
		}
		_, err := recv()
		require.ErrorIs(t, err, context.DeadlineExceeded)

		// These are large enough for the time to run out inside them.
		frames := make([]gs1.Frame, 6)
		for i := range frames {
			frames[i] = gs1.Frame{Seq: uint64(i), Payload: bytes.Repeat([]byte{"a\r"[i%2]}, 1<<(4*i)), HasCRC: true}
		}
		require.ErrorIs(t, server.Send(t.Context(), frames[0], gs1.Frame{Payload: make([]byte, 1<<20+1)}), gs1.ErrPayloadTooLarge)
		go func() {
			assert.NoError(t, server.Send(t.Context(), frames...))
			assert.NoError(t, server.Close())
		}()
		for waiting := patient(t); waiting.Err() == nil; {
			switch f, err := recv(); err {
			case context.DeadlineExceeded:
			case io.EOF:
				require.Empty(t, frames)
				return
			default:
				require.NoError(t, err)
				require.True(t, f.Seq == frames[0].Seq && bytes.Equal(f.Payload, frames[0].Payload))
				frames = frames[1:]
			}
		}
		t.Fatal("the stream did not end")
	})
}

func TestSessionOnEachTransport(t *testing.T) {
	eachScheme(t, schemes, func(t *testing.T, scheme string) {
		server, client := connect(t, scheme, gs1.Options{}, gs1.Options{})
		sender, receiver := gs1.NewSession(server, nil), closing(t, gs1.NewSession(client, nil))
		for n := range 3 {
			require.NoError(t, sender.Stream(1).Set(t.Context(), step(n)))
			require.EqualValues(t, n, must(receiver.Recv(patient(t))).State.Get("n").Int())
		}
		if client.Traits().CanSend {
			require.NoError(t, sender.WaitAck(patient(t), 1))
			require.NoError(t, receiver.Ping(patient(t)))
		}
		require.NoError(t, sender.Stream(2).End(t.Context()))
		require.NoError(t, sender.Close())
		require.True(t, must(receiver.Recv(patient(t))).Final)
		_, err := receiver.Recv(patient(t))
		require.EqualError(t, err, "gs1: the stream was cut before the final frame of sid [1]: unexpected EOF")
	})
}

func TestFollowerAsksForADoc(t *testing.T) {
	eachScheme(t, schemes, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(nil))
		var drifted atomic.Bool
		follower := follow(t, scheme, feed, gs1.Options{Canonical: func(v glyph.Value) ([]byte, error) {
			if drifted.Load() {
				return nil, nil
			}
			return v.Canonical()
		}})
		setAll := func(n int) {
			for sid := range uint64(3) {
				require.NoError(t, feed.Stream(sid).Set(t.Context(), step(n)))
			}
		}
		reach := func(n int64) (faults int) {
			for have := map[uint64]bool{}; len(have) < 3; {
				u, err := follower.Recv(patient(t))
				if err != nil {
					require.ErrorIs(t, err, gs1.ErrBase)
					faults++
				} else if u.State.Get("n").Int() == n {
					have[u.SID] = true
				}
			}
			return faults
		}
		setAll(1)
		require.Zero(t, reach(1))
		drifted.Store(true)
		setAll(2)
		require.Equal(t, 3, reach(2))
		drifted.Store(false)
		setAll(3)
		require.Zero(t, reach(3))
	})
}

func TestStreamOutlastsTheServersTimeouts(t *testing.T) {
	const timeout = 300 * time.Millisecond
	eachScheme(t, httpSchemes, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(nil))
		follower := follow(t, scheme, feed, gs1.Options{}, func(s *http.Server) { s.ReadTimeout, s.WriteTimeout = timeout, timeout })
		idle, cancel := context.WithTimeout(t.Context(), 3*timeout)
		defer cancel()
		_, err := follower.Recv(idle)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.NoError(t, feed.Stream(1).End(t.Context()))
		require.True(t, must(follower.Recv(patient(t))).Final)
		require.Zero(t, follower.Stats().Reconnects)
	})
}

func TestReaderThatStoppedIsDropped(t *testing.T) {
	eachScheme(t, schemes, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{Timeout: 200 * time.Millisecond}))
		if opts := (gs1.Options{}); scheme == "tcp" || scheme == "tls" {
			ln := listen(scheme, &opts)
			serveTCP(t, feed, ln)
			closing(t, must(gs1.Dial(t.Context(), ln.Addr().String(), &opts)))
		} else {
			url, client := serve(t, scheme, handlerFor(scheme, feed))
			closing(t, must(gs1http.Dial(t.Context(), url, &gs1http.Options{Client: client})))
		}
		eventually(t, func() bool { return feed.Stats().Clients == 1 })
		for range 16 {
			require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindRow, Payload: make([]byte, 1<<20)}))
		}
		eventually(t, func() bool { return feed.Stats().Clients == 0 })
		require.EqualValues(t, 1, feed.Stats().Dropped)
	})
}

func TestClientThatLeavesIsNoticedAndStopsNothing(t *testing.T) {
	eachScheme(t, schemes, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(&gs1.Options{Timeout: time.Hour}))
		follower := follow(t, scheme, feed, gs1.Options{})
		require.NoError(t, feed.Stream(1).Set(t.Context(), 1))
		must(follower.Recv(patient(t)))
		require.NoError(t, follower.Close())
		eventually(t, func() bool { return feed.Stats().Clients == 0 })
		require.NoError(t, feed.Stream(1).End(t.Context()))
		require.Zero(t, feed.Stats().Dropped)
	})
}
