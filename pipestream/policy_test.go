package pipestream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func faultOf(t *testing.T, err error) *Error {
	t.Helper()
	var fault *Error
	require.ErrorAs(t, err, &fault)
	return fault
}

// sendAll opens a tree with a part for each order to a desk, whose payload is its number.
func sendAll(t *testing.T, conn *Conn, policy *Policy, orders ...string) *Tree {
	tree := must(conn.Dehydrate(t.Context(), Header{Policy: policy}, nil))
	for i, order := range orders {
		require.NoError(t, tree.Send(t.Context(), do(order), text(strconv.Itoa(i))))
	}
	tree.Seal()
	return tree
}

// A journal records the statuses of leaves, as one end sees them.
type journal struct {
	mu       sync.Mutex
	statuses []string
}

func (j *journal) record(c StatusChange) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.statuses = append(j.statuses, c.Status.String())
}

func (j *journal) take() string {
	synctest.Wait()
	j.mu.Lock()
	defer j.mu.Unlock()
	defer func() { j.statuses = nil }()
	return fmt.Sprint(j.statuses)
}

func TestCompletionModes(t *testing.T) {
	s := &Server{Handler: newDesk()}
	conn := connect(t, s, nil)
	for _, c := range []struct {
		policy   Policy
		complete int // of 5
		passes   bool
	}{
		{Policy{}, 5, true}, {Policy{}, 4, false}, {Policy{OnFailure: Skip}, 4, false},
		{Policy{Mode: Lenient}, 1, true}, {Policy{Mode: Lenient}, 0, false},
		{Policy{Mode: BestEffort}, 0, true},
		{Policy{Mode: Quorum, Ratio: 0.6}, 3, true}, {Policy{Mode: Quorum, Ratio: 0.6}, 2, false}, {Policy{Mode: Quorum, Ratio: 1}, 4, false},
	} {
		orders := []string{"fail", "fail", "fail", "fail", "fail"}
		clear(orders[:c.complete])
		outcome, err := sendAll(t, conn, &c.policy, orders...).Wait(bounded(t))
		require.Equal(t, c.passes, err == nil, c)
		require.Equal(t, c.passes, c.policy.Met(5, int64(c.complete)))
		require.Equal(t, !c.passes, errors.Is(err, CodePolicyNotMet))
		require.Len(t, outcome.Digest, 32)
		require.Len(t, outcome.Failures, 5-c.complete)
		for i, failure := range outcome.Failures {
			require.EqualValues(t, c.complete+i, failure.Index)
			require.ErrorContains(t, failure.Err, io.ErrClosedPipe.Error())
		}
	}
	for _, bad := range []Policy{{Mode: 4}, {OnTimeout: 4}, {Mode: Quorum, Ratio: 1.5}, {Mode: Quorum, Ratio: float32(math.NaN())}} {
		_, err := conn.Dehydrate(t.Context(), Header{Policy: &bad}, nil)
		require.ErrorIs(t, err, CodeEntityInvalid)
	}
}

func TestFailureActions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sent, received journal
		s := &Server{Handler: newDesk(), Options: &Options{OnStatus: received.record, MaxRetries: 4}}
		conn, _ := connectSimulated(t, s, &Options{OnStatus: sent.record})
		const again = "RETRYING PROCESSING "
		for _, c := range []struct {
			order    string
			policy   Policy
			statuses string
			code     Code
			takes    time.Duration
		}{
			{"fail", Policy{}, "FAILED", CodeHandlerFailed, 0},
			{"fail", Policy{OnFailure: Skip}, "SKIPPED", CodeHandlerFailed, 0},
			{"fail", Policy{OnFailure: Defer}, "DEFERRED", CodeHandlerFailed, 0},
			{"fail", Policy{OnFailure: Retry}, again + again + again + "FAILED", CodeHandlerFailed, 3 * time.Second},
			{"fail", Policy{OnFailure: Retry, Retries: 1, RetryDelay: time.Minute}, again + "FAILED", CodeHandlerFailed, time.Minute},
			{"fail", Policy{OnFailure: Retry, Retries: -1}, "FAILED", CodeHandlerFailed, 0},
			{"fail", Policy{OnFailure: Retry, Retries: 1000, RetryDelay: -1}, again + again + again + again + "FAILED", CodeHandlerFailed, 0},
			{"wait", Policy{OnFailure: Skip}, "ABANDONED", CodeTimedOut, 5 * time.Minute},
			{"wait", Policy{OnTimeout: Skip, Timeout: time.Second}, "SKIPPED", CodeTimedOut, time.Second},
			{"wait", Policy{OnTimeout: Defer, Timeout: time.Second}, "DEFERRED", CodeTimedOut, time.Second},
			{"wait", Policy{OnTimeout: Retry, Timeout: 2 * time.Second, Retries: 1}, again + "ABANDONED", CodeTimedOut, 5 * time.Second},
		} {
			h, start := do(c.order), time.Now()
			h.Policy = &c.policy
			_, err := conn.Process(t.Context(), nil, h, text("x"))
			fault := faultOf(t, err)
			require.Equal(t, c.code, fault.Code)
			require.Equal(t, c.takes, time.Since(start).Round(time.Second))
			require.Equal(t, "[PENDING PROCESSING "+c.statuses+"]", sent.take())
			require.Equal(t, "[PROCESSING "+c.statuses+"]", received.take())
			require.Equal(t, fault.Status == StatusDeferred, fault.Claim != nil)
		}
		require.Equal(t, Attempts{Retries: 9, Deferrals: 2}, s.Stats().Attempts)
		requireIdle(t, s, conn)
	})
}

func TestRetryDropsWhatTheFailedAttemptWrote(t *testing.T) {
	s := &Server{Options: &Options{PartSize: 1000, MaxHandlers: 1}, Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.Retries == 2 {
			return echo(ctx, w, e)
		}
		_, _ = io.CopyN(io.Discard, e.Body, 10)
		must(io.WriteString(w, noise(5000)))
		if e.Retries == 0 {
			panic("on the first attempt")
		}
		return io.ErrClosedPipe
	})}
	conn := connect(t, s, nil)
	root := must(conn.Dehydrate(t.Context(), Header{Policy: &Policy{Mode: BestEffort, OnFailure: Retry, RetryDelay: -1}}, nil))
	nested, want := must(root.Dehydrate(t.Context(), Header{})), ""
	for size := range 30 {
		want += noise(100 * size)
		require.NoError(t, nested.Send(t.Context(), Header{}, text(noise(100*size))))
	}
	nested.Seal()
	root.Seal()
	require.True(t, gathered(t, root) == want)
	requireIdle(t, s, conn)
}

func TestHandlerThatOverstaysIsNotWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		late := make(chan error, 1)
		s := &Server{Options: &Options{MaxHandlers: 2, PartSize: 10}, Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
			if e.Retries > 0 {
				return echo(ctx, w, e)
			}
			time.Sleep(time.Hour)
			_, err := io.WriteString(w, "from an attempt that is over")
			late <- err
			return nil
		})}
		conn, _ := connectSimulated(t, s, nil)
		got, err := process(t, conn, Header{Policy: &Policy{OnTimeout: Retry, Timeout: time.Second}}, text("right"))
		require.NoError(t, err)
		require.Equal(t, "right", got)
		time.Sleep(time.Second)
		require.Equal(t, 1, s.Stats().Handlers, "it keeps its place")
		require.Error(t, <-late)
		requireIdle(t, s, conn)
	})
}

func TestNestedTreesTakeTheActionsAndNotTheMode(t *testing.T) {
	for _, depth := range []int{7, 1} { // with 1, the nested trees are flattened
		conn := connect(t, &Server{Handler: newDesk()}, &Options{MaxDepth: depth})
		root := must(conn.Dehydrate(t.Context(), Header{Policy: &Policy{Mode: Quorum, Ratio: 0.5, OnFailure: Skip}}, &TreeOptions{Flatten: true}))
		var nested []*Tree
		for _, policy := range []*Policy{nil, {Mode: Lenient, OnFailure: Defer}} {
			tree := must(root.Dehydrate(t.Context(), Header{Policy: policy}))
			for _, order := range []string{"fail", "fail", ""} {
				require.NoError(t, tree.Send(t.Context(), do(order), text("x")))
			}
			tree.Seal()
			nested = append(nested, tree)
		}
		root.Seal()
		require.Equal(t, "!!x!!!x", gathered(t, root))
		for i, want := range []Status{StatusSkipped, StatusDeferred} {
			outcome, err := nested[i].Wait(t.Context())
			require.Equal(t, i == 0, err != nil)
			require.Equal(t, want, faultOf(t, outcome.Failures[0].Err).Status)
		}
		require.EqualValues(t, 1, must(root.Wait(t.Context())).Complete)
	}
}

func TestPolicyNeedsLayer2(t *testing.T) {
	conn := connect(t, &Server{Handler: echo, Options: &Options{CoreOnly: true}}, nil)
	h := Header{Policy: &Policy{}}
	_, err := conn.Process(t.Context(), nil, h, nil)
	require.ErrorIs(t, err, CodeLayerUnsupported)
	_, err = conn.Dehydrate(t.Context(), h, &TreeOptions{Flatten: true})
	require.ErrorIs(t, err, CodeLayerUnsupported)
	_, err = conn.Query(t.Context(), 1)
	require.ErrorIs(t, err, CodeLayerUnsupported)
	_, err = conn.Redeem(t.Context(), nil, 1)
	require.ErrorIs(t, err, CodeLayerUnsupported)
	requireEcho(t, conn, "still usable")
}

func TestCancellingARootEndsEveryChildOnce(t *testing.T) {
	var mu sync.Mutex
	finals := map[ID]int{}
	s := &Server{
		Options: &Options{MaxHandlers: 2, BufferBytes: 1, SpoolDir: t.TempDir(), OnStatus: func(c StatusChange) {
			mu.Lock()
			defer mu.Unlock()
			if c.Status == StatusComplete || c.Err != nil {
				finals[c.ID]++
			}
		}},
		Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
			if e.Metadata["do"] == "yield" {
				return &Yield{}
			}
			return newDesk().ServeEntity(ctx, w, e)
		}),
	}
	conn := connect(t, s, nil)
	tree := must(conn.Dehydrate(t.Context(), Header{Policy: &Policy{OnFailure: Retry, RetryDelay: time.Hour}}, nil))
	send := func(orders ...string) {
		for _, order := range orders {
			require.NoError(t, tree.Send(t.Context(), do(order), text(noise(100_000))))
		}
	}
	send("fail", "yield")
	eventually(t, func() bool { return s.Stats().Attempts == Attempts{Retries: 1, Yields: 1} })
	send("wait", "wait", "wait", "wait")
	eventually(t, func() bool { stats := s.Stats(); return stats.Handlers == 2 && stats.Received.Open == 7 })

	tree.Cancel(nil)
	outcome, err := tree.Wait(bounded(t))
	require.ErrorIs(t, err, CodeCanceled)
	require.Len(t, outcome.Failures, 6)
	requireIdle(t, s, conn)
	eventually(t, func() bool {
		mu.Lock()
		defer mu.Unlock()
		return len(finals) == 7
	})
	for id, n := range finals {
		require.Equal(t, 1, n, id)
	}
}
