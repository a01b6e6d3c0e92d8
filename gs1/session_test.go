package gs1_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"math"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

func sessions(t *testing.T, sending, receiving *gs1.Options) (sender, receiver *gs1.Session) {
	a, b := pipe(t, nil)
	return closing(t, gs1.NewSession(a, sending)), closing(t, gs1.NewSession(b, receiving))
}

func TestSetSendsWhatIsSmallest(t *testing.T) {
	sender, receiver := sessions(t, &gs1.Options{CRC: true}, nil)
	stream := sender.Stream(1)
	for _, state := range []any{step(1), step(1), step(2), map[string]int{"n": 3}, map[string]int{"n": 4}} {
		require.NoError(t, stream.Set(t.Context(), state))
	}
	require.NoError(t, stream.End(t.Context()))

	doc, patch := next(t, receiver), next(t, receiver)
	require.Equal(t, "1 0 doc", brief(doc.Frame))
	require.Equal(t, gs1.Frame{
		SID: 1, Seq: 1, Kind: gs1.KindPatch, Payload: []byte("@patch\n= n 2\n@end"), Base: must(doc.State.Hash()), HasBase: true, HasCRC: true,
	}, patch.Frame)
	requireState(t, step(2), patch)
	for _, want := range []string{"1 2 doc", "1 3 doc", "1 4 doc"} {
		u := next(t, receiver)
		require.Equal(t, want, brief(u.Frame))
		require.Equal(t, want == "1 4 doc", u.Final)
	}
	_, kept := stream.State()
	require.False(t, kept)
	require.ErrorIs(t, stream.Set(t.Context(), 1), gs1.ErrFinal)

	sender.Forget(1)
	receiver.Forget(1)
	require.NoError(t, stream.Row(t.Context(), []int{1}))
	require.Equal(t, "1 0 row", brief(next(t, receiver).Frame))
}

func TestSendThatFailsSendsNothing(t *testing.T) {
	sender, receiver := sessions(t, &gs1.Options{MaxPayloadBytes: 300, MaxSIDs: 1, Glyph: &glyph.Options{MaxDepth: 2}}, nil)
	ctx, stream := t.Context(), sender.Stream(1)
	require.NoError(t, stream.Set(ctx, step(1)))
	cancelled, cancel := context.WithCancel(ctx)
	cancel()

	require.ErrorIs(t, stream.Set(cancelled, step(9)), context.Canceled)
	require.ErrorContains(t, stream.Set(ctx, math.NaN()), "NaN")
	require.ErrorIs(t, stream.Set(ctx, [][][]int{{{1}}}), glyph.ErrTooDeep)
	require.ErrorIs(t, stream.Row(ctx, strings.Repeat("x", 301)), gs1.ErrPayloadTooLarge)
	grown := step(9)
	grown["more"] = strings.Repeat("y", 100) // a small patch, but no late client could be sent the doc
	require.ErrorContains(t, stream.Set(ctx, grown), "Options.MaxPayloadBytes")
	require.ErrorIs(t, stream.Send(ctx, gs1.Frame{Kind: gs1.KindAck}), gs1.ErrInvalid)
	require.ErrorContains(t, sender.Stream(2).End(ctx), "Options.MaxSIDs")
	require.ErrorContains(t, sender.Stream(gs1.ControlSID).End(ctx), "reserved")

	require.NoError(t, stream.Set(ctx, step(2)))
	next(t, receiver)
	u := next(t, receiver)
	require.Equal(t, "1 1 patch", brief(u.Frame))
	requireState(t, step(2), u)
}

func TestConcurrentSendersBothWays(t *testing.T) {
	const senders, sids, rounds = 8, 3, 100
	a, b := sockets(t, nil)
	opts := &gs1.Options{QueueBytes: 2000}
	var ends sync.WaitGroup
	for _, s := range []*gs1.Session{closing(t, gs1.NewSession(a, opts)), closing(t, gs1.NewSession(b, opts))} {
		ends.Go(func() {
			var all sync.WaitGroup
			for i := range senders {
				all.Go(func() {
					for n := range rounds {
						assert.NoError(t, s.Stream(uint64(n%sids)).Set(t.Context(), step(i*rounds+n)))
					}
				})
			}
			all.Wait()
			for sid := range uint64(sids) {
				assert.NoError(t, s.Stream(sid).End(t.Context()))
				assert.NoError(t, s.WaitAck(t.Context(), sid))
			}
		})
		ends.Go(func() {
			for range senders*rounds + sids {
				u, err := recv(t, s)
				assert.NoError(t, err)
				assert.True(t, u.Changed)
			}
		})
	}
	ends.Wait()
}

func TestWaitAck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sender, receiver := sessions(t, &gs1.Options{MaxSIDs: 1}, &gs1.Options{ManualAck: true})
		require.ErrorContains(t, sender.WaitAck(t.Context(), 1), "nothing is known")
		for n := range 3 {
			require.NoError(t, sender.Stream(1).Row(t.Context(), n))
			next(t, receiver)
		}
		acked := make(chan error, 1)
		go func() { acked <- sender.WaitAck(t.Context(), 1) }()
		receiver.Ack(1, 1)
		synctest.Wait()
		require.Empty(t, acked)

		// The wait outlasts the memory of the SID, and covers only what was sent before it.
		require.NoError(t, sender.Stream(1).End(t.Context()))
		require.NoError(t, sender.Stream(2).End(t.Context()))
		receiver.Ack(1, 2)
		require.NoError(t, <-acked)

		// An ack of what has not been sent does not cover it later.
		require.NoError(t, sender.Stream(3).Row(t.Context(), 0))
		receiver.Ack(3, 99)
		require.NoError(t, sender.WaitAck(t.Context(), 3))
		require.NoError(t, sender.Stream(3).Row(t.Context(), 1))
		go func() { acked <- sender.WaitAck(t.Context(), 3) }()
		synctest.Wait()
		require.NoError(t, receiver.Close())
		require.ErrorIs(t, <-acked, io.ErrUnexpectedEOF)
	})
}

func TestSilentPeerIsNoticed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, peer := pipe(t, nil)
		s := closing(t, gs1.NewSession(a, &gs1.Options{Timeout: 9 * time.Second}))
		require.NoError(t, peer.Send(t.Context(), gs1.Frame{SID: 1, Kind: gs1.KindRow}))
		next(t, s)
		start := time.Now()
		err := nextFault(t, s, gs1.ErrSilent)
		require.Equal(t, 9*time.Second, time.Since(start))
		require.ErrorIs(t, err, gs1.ErrCut)
		require.ErrorIs(t, s.Stream(1).End(t.Context()), gs1.ErrSilent)
	})
}

func TestIdleOrBusyPeerIsNotSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sender, receiver := sessions(t, &gs1.Options{QueueBytes: 1}, &gs1.Options{QueueBytes: 1})
		time.Sleep(time.Hour)
		require.NoError(t, sender.Ping(t.Context()))

		// The receiver takes nothing for an hour, so the sender is made to wait.
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		sent := 0
		for ; sender.Stream(1).Row(ctx, strings.Repeat("x", 20_000)) == nil; sent++ {
			require.Less(t, sent, 10)
		}
		require.Error(t, ctx.Err())
		for seq := range sent {
			require.EqualValues(t, seq, next(t, receiver).Seq)
		}
		require.NoError(t, sender.WaitAck(t.Context(), 1))
		require.EqualValues(t, sent, sender.Stats().Sent)
	})
}

func TestSlowFrameIsNotSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		x, y := net.Pipe()
		s := closing(t, gs1.NewSession(gs1.NewConn(x, x, nil), &gs1.Options{Timeout: 2 * time.Second}))
		go func() { _, _ = io.Copy(io.Discard, y) }()
		for _, c := range encode(t, gs1.Text, gs1.Frame{Kind: gs1.KindRow, Payload: []byte("slow")}) {
			time.Sleep(time.Second)
			must(y.Write([]byte{c}))
		}
		require.Equal(t, "slow", string(next(t, s).Payload))
	})
}

func TestPongTakesTheNextSeqOfItsSID(t *testing.T) {
	a, peer := pipe(t, nil)
	s := closing(t, gs1.NewSession(a, nil))
	require.NoError(t, s.Stream(1).Row(t.Context(), 0))
	require.Equal(t, "1 0 row", brief(must(peer.Recv(t.Context()))))
	require.NoError(t, peer.Send(t.Context(), gs1.Frame{SID: 1, Seq: 40, Kind: gs1.KindPing, Payload: []byte("token")}))
	require.Equal(t, gs1.Frame{SID: 1, Seq: 1, Kind: gs1.KindPong, Payload: []byte("token")}, must(peer.Recv(t.Context())))
}

// A tamperer changes or drops the frames that it receives.
type tamperer struct {
	gs1.Conn
	keep func(*gs1.Frame) bool
}

func (c tamperer) Recv(ctx context.Context) (gs1.Frame, error) {
	for {
		if f, err := c.Conn.Recv(ctx); err != nil || c.keep(&f) {
			return f, err
		}
	}
}

func TestReceiverHealsItself(t *testing.T) {
	for code, tamper := range map[gs1.Code]func(*gs1.Frame) bool{
		gs1.ErrGap:     func(f *gs1.Frame) bool { return f.Seq != 1 },
		gs1.ErrNoState: func(f *gs1.Frame) bool { return f.Seq != 0 },
		gs1.ErrBase: func(f *gs1.Frame) bool {
			if f.Seq == 1 {
				f.Payload = []byte("@patch\n= n 99\n@end")
			}
			return true
		},
	} {
		a, b := pipe(t, nil)
		sender := closing(t, gs1.NewSession(a, nil))
		setSteps(t, sender.Stream(1), 0, 3)
		receiver := closing(t, gs1.NewSession(tamperer{b, tamper}, nil))
		var faults []error
		for u, err := range receiver.All(t.Context()) {
			if err != nil {
				faults = append(faults, err)
			} else if u.Kind == gs1.KindDoc && u.Seq == 3 {
				requireState(t, step(2), u)
				break
			}
		}
		require.Len(t, faults, 1)
		require.ErrorIs(t, faults[0], code)
		require.NoError(t, sender.Stream(1).Set(t.Context(), step(3)))
		u := next(t, receiver)
		require.Equal(t, gs1.KindPatch, u.Kind)
		requireState(t, step(3), u)
		require.Equal(t, gs1.Stats{Received: receiver.Stats().Received, Faults: 1, Resyncs: 1}, receiver.Stats())
	}
}

func TestOneWayReportsFaultsAndEndsRight(t *testing.T) {
	var wire bytes.Buffer
	sender := gs1.NewSession(gs1.NewConn(nil, &wire, nil), &gs1.Options{CRC: true})
	for n := range 4 {
		require.NoError(t, sender.Stream(1).Set(t.Context(), step(n)))
	}
	require.NoError(t, sender.Stream(1).End(t.Context()))
	require.ErrorIs(t, sender.WaitAck(t.Context(), 1), errors.ErrUnsupported)
	require.NoError(t, sender.Close())
	require.NotContains(t, wire.String(), "ping")

	receiver := closing(t, gs1.NewSession(gs1.NewConn(strings.NewReader(strings.Replace(wire.String(), "= n 2", "= n 7", 1)), nil, nil), nil))
	final, faults := untilFinal(t, receiver)
	require.Len(t, faults, 1)
	require.ErrorIs(t, faults[0], gs1.ErrCRC)
	requireState(t, step(3), final)
	require.Equal(t, io.EOF, nextFault(t, receiver, io.EOF))
	require.ErrorIs(t, receiver.Stream(1).End(t.Context()), errors.ErrUnsupported)
}

func TestCloseDeliversEverythingAndReportsTheCut(t *testing.T) {
	a, b := sockets(t, nil)
	sender, receiver := gs1.NewSession(a, nil), closing(t, gs1.NewSession(b, &gs1.Options{QueueBytes: 1}))
	const rows = 2000
	closed := make(chan error)
	go func() {
		for range rows {
			assert.NoError(t, sender.Stream(7).Row(t.Context(), strings.Repeat("x", 1000)))
		}
		assert.NoError(t, sender.Stream(8).End(t.Context()))
		closed <- sender.Close()
	}()
	for range rows + 1 {
		next(t, receiver) // sends acks, which must not make the closed socket reset
	}
	var cut *gs1.CutError
	require.ErrorAs(t, nextFault(t, receiver, io.ErrUnexpectedEOF), &cut)
	require.Equal(t, []uint64{7}, cut.SIDs)
	require.NoError(t, <-closed) // though the receiver has not closed
	require.NoError(t, sender.Close())
	requireFault(t, sender, net.ErrClosed, "closed")
}

func TestCloseGivesUpOnAPeerThatDoesNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := pipe(t, nil)
		s := gs1.NewSession(a, &gs1.Options{Timeout: -1})
		require.NoError(t, s.Stream(1).End(t.Context()))
		require.ErrorIs(t, s.Close(), gs1.ErrSilent)
	})
}

func TestPeerIsToldOfAFrameThatIsRefused(t *testing.T) {
	x, y := net.Pipe()
	sender := closing(t, gs1.NewSession(gs1.NewConn(x, x, nil), nil))
	limited := closing(t, gs1.NewSession(gs1.NewConn(y, y, &gs1.Options{MaxPayloadBytes: 200}), nil))
	require.NoError(t, sender.Stream(1).Row(t.Context(), strings.Repeat("x", 201)))
	require.ErrorAs(t, nextFault(t, limited, gs1.ErrPayloadTooLarge), new(*gs1.FrameError))
	requireFault(t, sender, gs1.ErrPayloadTooLarge, "the peer reports: payload of 201 bytes")
}

func TestOwnCanonicalForm(t *testing.T) {
	strict := func(v glyph.Value) ([]byte, error) {
		if v.Get("n").Int() == 13 {
			panic("unlucky")
		}
		return v.AppendText([]byte("strict:"))
	}
	opts := &gs1.Options{Canonical: strict}
	for _, receiving := range []*gs1.Options{opts, nil} {
		sender, receiver := sessions(t, opts, receiving)
		require.NoError(t, sender.Stream(1).Set(t.Context(), step(1)))
		require.ErrorContains(t, sender.Stream(1).Set(t.Context(), step(13)), "Options.Canonical panicked: unlucky")
		require.NoError(t, sender.Stream(1).Set(t.Context(), step(2)))
		doc := next(t, receiver)
		if receiving == nil {
			requireFault(t, receiver, gs1.ErrBase, "the patch is for state")
		}
		patch := next(t, receiver)
		require.Equal(t, sha256.Sum256(must(strict(doc.State))), patch.Base)
		require.Equal(t, receiving != nil, patch.Changed)
	}
}

func TestReceiverLimits(t *testing.T) {
	sender, receiver := sessions(t, nil, &gs1.Options{MaxSIDs: 2, MaxStateBytes: 500, Glyph: &glyph.Options{MaxDepth: 1}})
	set := func(sid uint64, state any) { require.NoError(t, sender.Stream(sid).Set(t.Context(), state)) }
	// Patches add up to far more than the limit, while the states stay below it.
	for n := range 100 {
		set(uint64(n%2), step(n))
		requireState(t, step(n), next(t, receiver))
	}
	set(2, 0)
	requireFault(t, receiver, gs1.ErrLimit, "Options.MaxSIDs")
	set(1, strings.Repeat("x", 400))
	requireFault(t, receiver, gs1.ErrLimit, "Options.MaxStateBytes")
	require.EqualValues(t, 99, next(t, receiver).State.Get("n").Int())
	set(1, [][]int{{}})
	require.ErrorIs(t, nextFault(t, receiver, gs1.ErrPayload), glyph.ErrTooDeep)
	next(t, receiver)

	// An ended SID makes room.
	require.NoError(t, sender.Stream(0).End(t.Context()))
	next(t, receiver)
	set(1, strings.Repeat("x", 400))
	require.True(t, next(t, receiver).Changed)
}

func TestSendersThatWaitGoInTheOrderTheyCame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const senders, impatient = 500, 7
		a, peer := pipe(t, nil)
		s := closing(t, gs1.NewSession(a, &gs1.Options{QueueBytes: 1}))
		ctx, cancel := context.WithCancel(t.Context())
		for sid := range uint64(senders) {
			go func() {
				if sid == impatient {
					assert.ErrorIs(t, s.Stream(sid).Row(ctx, 0), context.Canceled)
				} else {
					assert.NoError(t, s.Stream(sid).Row(t.Context(), 0))
				}
			}()
			synctest.Wait()
		}
		cancel()
		synctest.Wait()

		for sid := range uint64(senders) {
			if sid != impatient {
				require.Equal(t, sid, must(peer.Recv(t.Context())).SID)
			}
		}
	})
}

func TestEveryoneWhoWaitsLearnsOfTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, peer := pipe(t, nil)
		s := closing(t, gs1.NewSession(a, &gs1.Options{QueueBytes: 1}))
		for range 2 { // one for the writer, and one for the queue
			require.NoError(t, s.Stream(1).Row(t.Context(), 0))
		}
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() { assert.Error(t, s.Stream(1).Row(t.Context(), 0)) })
			callers.Go(func() { assert.Error(t, s.WaitAck(t.Context(), 1)) })
			callers.Go(func() { assert.Error(t, s.Ping(t.Context())) })
			callers.Go(func() {
				_, err := s.Recv(t.Context())
				assert.Equal(t, io.EOF, err)
			})
		}
		synctest.Wait()
		require.NoError(t, peer.Close())
		callers.Wait()
	})
}
