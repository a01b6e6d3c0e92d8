package gs1_test

import (
	"context"
	"io"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

func ended(t *testing.T) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	return ctx
}

func TestEndOwnsUpToWhatFailed(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		feed := open(nil)
		follower := closing(t, must(feed.Follow(t.Context(), "")))
		ctx, dead, failure := t.Context(), ended(t), gs1.ErrorEvent{Msg: "out of tokens"}
		for sid, test := range []struct {
			run  func(*gs1.Stream)
			told bool
		}{
			{func(*gs1.Stream) {}, false},
			{func(s *gs1.Stream) { _ = s.Row(dead, 1) }, false},
			{func(s *gs1.Stream) { _, _ = s.Set(dead, "failed"), s.Set(ctx, step(0)) }, false},
			{func(s *gs1.Stream) { _ = s.Set(dead, "failed") }, true},
			{func(s *gs1.Stream) { _ = s.SetAt(ctx, math.NaN(), "n") }, true},
			{func(s *gs1.Stream) { _, _ = io.WriteString(s.Text(dead, "text"), "x") }, true},
			{func(s *gs1.Stream) { _, _ = s.Emit(dead, failure), s.Set(ctx, step(0)) }, true},
		} {
			setSteps(t, feed.Stream(uint64(sid)), 0, 1)
			test.run(feed.Stream(uint64(sid)))
			require.NoError(t, feed.Stream(uint64(sid)).End(dead))

			next(t, follower)
			u := next(t, follower)
			if test.told {
				require.Equal(t, gs1.ErrIncomplete, must(gs1.ParseEvent(u.Payload)).(gs1.ErrorEvent).Code, sid)
				u = next(t, follower)
			}
			require.True(t, u.Final, sid)
			requireState(t, step(0), u)
		}
		require.Empty(t, feed.OpenSIDs())
	})
}

func TestEndWithAnEndedContextDoesNotWaitForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := pipe(t, nil)
		session := closing(t, gs1.NewSession(conn, &gs1.Options{QueueBytes: 1, Timeout: -1}))
		rows(t, session.Stream(1), 2)
		start := time.Now()
		require.ErrorIs(t, session.Stream(1).End(ended(t)), context.Canceled)
		require.Equal(t, 30*time.Second, time.Since(start))
	})
}

func TestAStrayByteIsMended(t *testing.T) {
	sender, receiver := sessions(t, nil, nil)
	ctx, run := t.Context(), sender.Stream(1)
	require.NoError(t, run.Set(ctx, map[string]string{"k\xff": "na\xc3"}))
	require.NoError(t, run.Emit(ctx, gs1.ErrorEvent{Msg: "na\xc3"}))
	require.NoError(t, run.Row(ctx, "na\xc3"))
	for _, want := range []string{`{"k�"="na�"}`, `Error{msg="na�"}`, `"na�"`} {
		require.Equal(t, want, string(next(t, receiver).Payload))
	}
}

func TestAPatchThatDoesNotApplyLeavesTheState(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		feed := open(nil)
		patches := []gs1.Frame{
			{Kind: gs1.KindPatch, Payload: []byte("@patch\n~ pad +1\n@end")},
			{Kind: gs1.KindPatch, Payload: []byte("@patch\n= n 9\n@end"), HasBase: true},
		}
		for sid, patch := range patches {
			setSteps(t, feed.Stream(uint64(sid)), 1, 2)
			require.NoError(t, feed.Stream(uint64(sid)).Send(t.Context(), patch))
		}
		for range 2 {
			for sid := range uint64(len(patches)) {
				state, _ := feed.Stream(sid).State()
				require.EqualValues(t, 1, state.Get("n").Int())
			}
			require.NoError(t, feed.Close())
			feed = open(nil)
		}
	})
}

func TestAnEndedSIDIsNotTakenAgain(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		opts := &gs1.Options{EndedBytes: 1}
		feed := open(opts)
		for sid := range uint64(3) {
			require.NoError(t, feed.Stream(sid).End(t.Context()))
		}
		for range 2 {
			require.ErrorIs(t, feed.Stream(0).Set(t.Context(), 1), gs1.ErrFinal)
			require.NoError(t, feed.Close())
			feed = open(opts)
		}
	})
}
