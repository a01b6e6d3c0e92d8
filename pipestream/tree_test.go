package pipestream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

func send(t *testing.T, tree *Tree, h Header, payload string) {
	t.Helper()
	assert.NoError(t, tree.Send(bounded(t), h, text(payload)))
}

func nest(t *testing.T, tree *Tree, h Header) *Tree {
	t.Helper()
	nested, err := tree.Dehydrate(bounded(t), h)
	require.NoError(t, err)
	return nested
}

func TestResultsComeInOrderWhileSending(t *testing.T) {
	d := newDesk()
	conn := connect(t, &Server{Handler: d}, nil)
	tree := dehydrate(t, conn, nil)
	send(t, tree, do("wait"), "slow")
	send(t, tree, Header{}, "fast")
	eventually(t, func() bool { return conn.Stats().Sent.Complete == 1 })
	close(d.release)

	want := []string{"slow", "fast", "sent later"}
	for r, err := range tree.Results(bounded(t)) {
		require.NoError(t, err)
		got, err := io.ReadAll(r.Body)
		require.NoError(t, err)
		require.Equal(t, want[0], string(got))
		if want = want[1:]; r.Index == 1 {
			send(t, tree, Header{}, "sent later")
			tree.Seal()
		}
	}
	require.Empty(t, want)

	outcome, err := tree.Wait(bounded(t))
	require.NoError(t, err)
	require.Len(t, outcome.Digest, 32)
	require.Equal(t, Outcome{Parts: 3, Complete: 3, Digest: outcome.Digest}, outcome)
	require.ErrorContains(t, tree.Send(bounded(t), Header{}, nil), "sealed")
}

func TestEmptyTree(t *testing.T) {
	tree := dehydrate(t, connect(t, &Server{Handler: echo}, nil), nil)
	tree.Seal()
	outcome, err := tree.Wait(bounded(t))
	require.NoError(t, err)
	require.Equal(t, "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", fmt.Sprintf("%x", outcome.Digest))
}

func TestNestsToTheNegotiatedDepthWithOneWorker(t *testing.T) {
	lineage := HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
		fmt.Fprint(w, " ", e.DocID, ":")
		for p := e.Parent; p != nil; p = p.Parent {
			fmt.Fprint(w, p.ContentType)
		}
		return nil
	})
	s := &Server{Handler: lineage, Options: &Options{MaxHandlers: 1, MaxDepth: 3, MaxInFlight: 1}}
	conn := connect(t, s, &Options{Window: 9})
	require.Equal(t, Limits{Layer: 2, MaxDepth: 3, MaxEntitiesPerScope: wire.MaxEntities, Window: 9}, conn.Limits())

	a, err := conn.Dehydrate(bounded(t), Header{ContentType: "a", DocID: "doc"}, nil)
	require.NoError(t, err)
	b := nest(t, a, Header{ContentType: "b"})
	c := nest(t, b, Header{ContentType: "c", DocID: "inner"})
	_, err = c.Dehydrate(bounded(t), Header{})
	require.ErrorIs(t, err, CodeDepthExceeded)
	for _, tree := range []*Tree{a, b, c} {
		send(t, tree, Header{}, "")
		tree.Seal()
	}
	require.Equal(t, " doc:a doc:ba inner:cba", gathered(t, a))
	for _, tree := range []*Tree{a, b, c} {
		outcome, err := tree.Wait(bounded(t))
		require.NoError(t, err)
		require.NotNil(t, outcome.Digest)
	}
	requireIdle(t, s, conn)
}

func TestFlattenGoesDeeperThanScopes(t *testing.T) {
	for _, opts := range []*Options{{}, {MaxDepth: 1}, {CoreOnly: true, Window: 4}} {
		s := &Server{Handler: echo, Options: opts}
		conn := connect(t, s, nil)
		var want strings.Builder
		var fill func(tree *Tree, depth int)
		fill = func(tree *Tree, depth int) {
			fmt.Fprint(&want, "<", depth)
			send(t, tree, Header{}, fmt.Sprint("<", depth))
			if depth < 20 {
				fill(nest(t, tree, Header{}), depth+1)
			}
			want.WriteString(">")
			send(t, tree, Header{}, ">")
			tree.Seal()
		}
		root := dehydrate(t, conn, &TreeOptions{Flatten: true})
		fill(root, 0)
		require.Equal(t, want.String(), gathered(t, root))
		outcome, err := root.Wait(bounded(t))
		require.NoError(t, err)
		require.EqualValues(t, 3, outcome.Complete)
		requireIdle(t, s, conn)
	}
}

func TestAFailedPartFailsAlone(t *testing.T) {
	for _, opts := range []*Options{{}, {MaxDepth: 1}, {CoreOnly: true}} {
		s := &Server{Handler: newDesk(), Options: opts}
		conn := connect(t, s, nil)
		root := dehydrate(t, conn, &TreeOptions{Flatten: true})
		bad := nest(t, root, do("bad file"))
		send(t, bad, Header{}, "a")
		send(t, bad, do("fail"), noise(500_000))
		send(t, bad, Header{}, "c")
		bad.Seal()
		send(t, root, Header{}, "d")
		root.Seal()
		require.Equal(t, "a!c!d!", gathered(t, root))

		outcome, err := bad.Wait(bounded(t))
		require.ErrorIs(t, err, CodePolicyNotMet)
		require.EqualValues(t, 2, outcome.Complete)
		require.Len(t, outcome.Failures, 1)
		require.Equal(t, Failure{Index: 1, Input: do("fail"), Err: outcome.Failures[0].Err}, outcome.Failures[0])
		require.ErrorContains(t, outcome.Failures[0].Err, io.ErrClosedPipe.Error())

		outcome, err = root.Wait(bounded(t))
		require.ErrorIs(t, err, CodePolicyNotMet)
		require.Equal(t, do("bad file"), outcome.Failures[0].Input)
		requireIdle(t, s, conn)
	}
}

func TestTreeAtLayer0(t *testing.T) {
	s := &Server{Handler: echo, Options: &Options{CoreOnly: true, Window: 3}}
	conn := connect(t, s, nil)
	tree := dehydrate(t, conn, nil)
	_, err := tree.Dehydrate(bounded(t), Header{})
	require.ErrorIs(t, err, CodeDepthExceeded)
	send(t, tree, Header{}, "a")
	require.NoError(t, tree.Checkpoint(bounded(t)))
	send(t, tree, Header{}, "b")
	require.NoError(t, tree.Barrier(bounded(t)))
	require.ErrorIs(t, tree.Send(bounded(t), Header{}, nil), CodeWindowExceeded)
	tree.Seal()
	require.Equal(t, "ab", gathered(t, tree))
	outcome, err := tree.Wait(bounded(t))
	require.NoError(t, err)
	require.Equal(t, Outcome{Parts: 2, Complete: 2}, outcome)
	requireIdle(t, s, conn)
}

func TestIDsAreRecycledAcrossTheWrap(t *testing.T) {
	var wrapped atomic.Bool
	s := &Server{Options: &Options{Window: 4, PartSize: 2, firstID: wire.MaxID - 5}, Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.ID.Entity == 1 {
			wrapped.Store(true)
		}
		return echo(ctx, w, e)
	})}
	conn := connect(t, s, &Options{PartSize: 20, firstID: wire.MaxID - 2})
	for range 6 {
		payload := noise(200)
		tree := dehydrate(t, conn, nil)
		require.NoError(t, tree.Scatter(bounded(t), Header{}, text(payload)))
		tree.Seal()
		require.Equal(t, payload, gathered(t, tree))
	}
	require.True(t, wrapped.Load())
	requireIdle(t, s, conn)
}

// blocked reports whether an operation is still waiting once all else is quiet.
func blocked(t *testing.T, op func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
	defer cancel()
	err := op(ctx)
	if !errors.Is(err, context.DeadlineExceeded) {
		require.NoError(t, err)
	}
	return err != nil
}

func sendOne(tree *Tree) func(context.Context) error {
	return func(ctx context.Context) error { return tree.Send(ctx, Header{}, text("+")) }
}

func TestFullWindowBlocksTheSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		conn, _ := connectSimulated(t, &Server{Handler: d, Options: &Options{Window: 3}}, nil)
		tree := dehydrate(t, conn, nil)
		send(t, tree, do("wait"), "a")
		require.False(t, blocked(t, sendOne(tree)))
		require.False(t, blocked(t, sendOne(tree)))
		require.True(t, blocked(t, sendOne(tree)))
		close(d.release)
		require.False(t, blocked(t, sendOne(tree)))
		tree.Seal()
		require.Equal(t, "a+++", gathered(t, tree))
	})
}

func TestUnreadResultsBlockTheSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := &Options{MaxUndeliveredBytes: 100_000, BufferBytes: 1, SpoolDir: t.TempDir()}
		conn, _ := connectSimulated(t, &Server{Handler: echo}, opts)
		tree, large := dehydrate(t, conn, nil), noise(100_000)
		send(t, tree, Header{}, large)
		require.NoError(t, tree.Barrier(t.Context()))
		require.True(t, blocked(t, sendOne(tree)))
		for r, err := range tree.Results(t.Context()) {
			require.NoError(t, err)
			got, err := io.ReadAll(r.Body)
			require.NoError(t, err)
			require.True(t, string(got) == large)
			break
		}
		require.False(t, blocked(t, sendOne(tree)))

		tree = dehydrate(t, conn, &TreeOptions{DiscardResults: true})
		for range 200 {
			require.False(t, blocked(t, sendOne(tree)))
		}
		tree.Seal()
		require.Empty(t, gathered(t, tree))
	})
}

func TestCheckpointHoldsAndBarrierDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		conn, _ := connectSimulated(t, &Server{Handler: d}, nil)
		tree := dehydrate(t, conn, nil)
		send(t, tree, do("wait"), "a")
		require.True(t, blocked(t, tree.Barrier))
		require.False(t, blocked(t, sendOne(tree)))

		reached := make(chan error)
		go func() { reached <- tree.Checkpoint(t.Context()) }()
		synctest.Wait()
		require.True(t, blocked(t, sendOne(tree)))
		require.ErrorIs(t, <-reached, CodeTimedOut)
		require.False(t, blocked(t, sendOne(tree)))

		tree.Seal()
		go func() { reached <- conn.Checkpoint(t.Context()) }()
		synctest.Wait()
		require.True(t, blocked(t, func(ctx context.Context) error {
			_, err := conn.Process(ctx, nil, Header{}, nil)
			return err
		}))
		close(d.release)
		require.NoError(t, <-reached)
		require.Equal(t, "a++", gathered(t, tree))
	})
}

func TestStalledHandlersDoNotBlockTheControlStream(t *testing.T) {
	d := newDesk()
	s := &Server{Handler: d, Options: &Options{MaxHandlers: 1}}
	conn := connect(t, s, &Options{BufferBytes: 128 << 20})
	stuck, payload := dehydrate(t, conn, nil), noise(initialStreamWindow+1)
	for range 100 { // unread, these hold more than QUIC's usual credit for a connection
		send(t, stuck, do("wait"), payload)
	}
	eventually(t, func() bool { return s.Stats().Received.Open == 101 })

	other := dehydrate(t, conn, nil)
	other.Seal()
	_, err := other.Wait(bounded(t))
	require.NoError(t, err)

	cause := errors.New("the user left")
	stuck.Cancel(cause)
	outcome, err := stuck.Wait(bounded(t))
	require.ErrorIs(t, err, cause)
	require.ErrorIs(t, err, CodeCanceled)
	require.Len(t, outcome.Failures, 100)
	require.Equal(t, "!", gathered(t, stuck))
	require.ErrorIs(t, stuck.Send(bounded(t), Header{}, nil), cause)
	requireIdle(t, s, conn)
}

func TestCancellingANestedTreeSparesTheRest(t *testing.T) {
	for _, depth := range []int{1, 2} {
		s := &Server{Handler: echo, Options: &Options{MaxDepth: depth}}
		conn := connect(t, s, nil)
		root := dehydrate(t, conn, &TreeOptions{Flatten: true})
		nest(t, root, Header{}).Cancel(nil)
		send(t, root, Header{}, "a")
		root.Seal()
		require.Equal(t, "!a!", gathered(t, root))
		requireIdle(t, s, conn)
		// Even where the processor never saw the nested tree, the root is not complete there.
		require.EqualValues(t, 1, s.Stats().Received.Complete)
	}
}

func TestContextEndsATreeAndFreesItsResults(t *testing.T) {
	s := &Server{Handler: echo}
	conn := connect(t, s, nil)
	ctx, cancel := context.WithCancel(bounded(t))
	tree, err := conn.Dehydrate(ctx, Header{}, nil)
	require.NoError(t, err)
	send(t, nest(t, tree, Header{}), Header{}, "never taken")
	eventually(t, func() bool { return conn.Stats().Sent.Complete == 1 })
	cancel()
	_, err = tree.Wait(bounded(t))
	require.ErrorIs(t, err, context.Canceled)
	requireIdle(t, s, conn)
}

func TestPartsOfOneTreeAreLimited(t *testing.T) {
	tree := dehydrate(t, connect(t, &Server{Handler: echo, Options: &Options{MaxEntitiesPerScope: 2}}, nil), nil)
	send(t, tree, Header{}, "a")
	send(t, tree, Header{}, "b")
	require.ErrorIs(t, tree.Send(bounded(t), Header{}, nil), CodeEntityTooLarge)
}

func TestTreesOverALossyLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Server{Handler: echo, Options: &Options{PartSize: 3000, Window: 16}}
		conn, link := connectSimulated(t, s, &Options{PartSize: 5000})
		link.lossPercent.Store(5)
		root, want := dehydrate(t, conn, nil), ""
		for i := range 30 {
			file, payload := nest(t, root, Header{}), noise(i*1000)
			require.NoError(t, file.Scatter(t.Context(), Header{}, text(payload)))
			file.Seal()
			want += payload
		}
		root.Seal()
		require.True(t, want == gathered(t, root))
		require.NoError(t, conn.Shutdown(t.Context()))
	})
}
