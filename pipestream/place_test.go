package pipestream

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// placer answers with the entity's place, as in "1.0;pa ". The metadata can have it fail once, or always.
var placer = HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
	failsOnce := e.Metadata["do"] == "fail once" && e.Retries == 0 && e.Claim == 0
	if failsOnce || e.Metadata["do"] == "fail" {
		return io.ErrClosedPipe
	}
	_, err := fmt.Fprint(w, place.Place(e.Place).Encode(), " ")
	return err
})

func named(path string) Header { return Header{Metadata: map[string]string{"path": path}} }

// sendsAsReleased has a connection keep to what a peer from before revision 1 sends.
func sendsAsReleased(conn *Conn) {
	conn.engine.update(func() { conn.engine.limits.Revised = false })
}

func TestIndexesAreTheSameHoweverALeafTravels(t *testing.T) {
	small := Options{PartSize: 4}
	shallow := Options{PartSize: 4, MaxDepth: 1}
	core := Options{PartSize: 4, CoreOnly: true}
	f := newFarm(t)
	released := connect(t, &Server{Handler: placer}, &small)
	sendsAsReleased(released)

	for name, c := range map[string]struct {
		sender Sender
		want   string
	}{
		"connection":      {connect(t, &Server{Handler: placer}, &small), "0 !2.0;p 2.1;p 3.0.0 4 "},
		"too deep":        {connect(t, &Server{Handler: placer}, &shallow), "0 !2.0;pa 2.1;pa 3.0.0;a 4 "},
		"core only":       {connect(t, &Server{Handler: placer}, &core), "0;a !2.0;pa 2.1;pa 3.0.0;a 4;a "},
		"pool":            {f.pool(&small, f.start(placer, 1), f.start(placer, 1)), "0;a !2.0;pa 2.1;pa 3.0.0;a 4;a "},
		"released sender": {released, "0 !2.0 2.1 3.0.0 4 "},
	} {
		t.Run(name, func(t *testing.T) {
			// Later documents use the scopes of earlier ones again, whose IDs go on.
			for range 5 {
				ctx := bounded(t)
				tree := must(c.sender.Dehydrate(ctx, Header{}, &TreeOptions{Flatten: true}))
				require.NoError(t, tree.Send(ctx, Header{}, text("a")))
				require.NoError(t, tree.Send(ctx, do("fail"), text("b")))
				require.NoError(t, tree.Send(ctx, Header{}, pipe{text("longer")}))
				outer := must(tree.Dehydrate(ctx, Header{}))
				inner := must(outer.Dehydrate(ctx, Header{}))
				require.NoError(t, inner.Scatter(ctx, Header{}, pipe{text("full")}))
				inner.Seal()
				outer.Seal()
				require.NoError(t, tree.Send(ctx, Header{}, text("c")))
				tree.Seal()
				require.Equal(t, c.want+"!", gathered(t, tree))
			}
		})
	}
}

func TestProcessMarksOnlyThePiecesOfWhatItCuts(t *testing.T) {
	f := newFarm(t)
	opts := &Options{PartSize: 4}
	conn := connect(t, &Server{Handler: placer}, opts)
	pool := f.pool(opts, f.start(placer, 2))
	forwarded := place.WithRoot(t.Context(), place.Place{Index: []int64{7}, Piece: true})

	for _, c := range []struct {
		ctx            context.Context
		src            func() io.Reader
		direct, pooled string
	}{
		{t.Context(), func() io.Reader { return pipe{text("full")} }, " ", " "},
		{t.Context(), func() io.Reader { return text("can be rewound") }, " ", " "},
		{t.Context(), func() io.Reader { return pipe{text("two full")} }, "0;p 1;p ", "0;pa 1;pa "},
		{forwarded, func() io.Reader { return text("a") }, "7;pa ", "7;pa "},
		{forwarded, func() io.Reader { return pipe{text("longer")} }, "7.0;p 7.1;p ", "7.0;pa 7.1;pa "},
	} {
		for sender, want := range map[Sender]string{conn: c.direct, pool: c.pooled} {
			var got strings.Builder
			must(sender.Process(c.ctx, &got, Header{}, c.src()))
			require.Equal(t, want, got.String())
		}
	}
}

func TestLeavesOfOneNameAreMarkedInAPool(t *testing.T) {
	f := newFarm(t)
	ctx := bounded(t)
	tree := must(f.pool(nil, f.start(placer, 2)).Dehydrate(ctx, Header{DocID: "d"}, nil))
	a := must(tree.Dehydrate(ctx, named("a")))
	b := must(tree.Dehydrate(ctx, named("b")))
	for _, file := range []*Tree{a, b, a, b} {
		require.NoError(t, file.Send(ctx, Header{}, text("x")))
	}
	a.Seal()
	b.Seal()
	for _, path := range []string{"c", "d", "d"} {
		require.NoError(t, tree.Send(ctx, named(path), text("x")))
	}
	require.NoError(t, tree.Send(place.AsPiece(ctx), named("e"), text("x")))
	tree.Seal()
	require.Equal(t, "0.0;a 1.0;a 0.1;an 1.1;an 2;a 3;a 4;an 5;pa ", gathered(t, tree))
}

func TestScatterDoesNotKeepAPartFromAWriterThatWaitsForIt(t *testing.T) {
	ctx := bounded(t)
	tree := dehydrate(t, connect(t, &Server{Handler: placer}, &Options{PartSize: 4}), nil)
	r, w := io.Pipe()
	scattered := make(chan error, 1)
	go func() { scattered <- tree.Scatter(ctx, Header{}, r) }()
	must(io.WriteString(w, "full"))
	for result, err := range tree.Results(ctx) {
		require.NoError(t, err)
		require.Equal(t, "0;p ", string(must(io.ReadAll(result.Body))))
		break
	}

	w.CloseWithError(io.ErrNoProgress)
	require.ErrorIs(t, <-scattered, io.ErrNoProgress)
}

func TestPlaceOutlastsRetriesAndClaims(t *testing.T) {
	ctx := bounded(t)
	for _, released := range []bool{false, true} {
		conn := connect(t, &Server{Handler: placer}, nil)
		if released {
			sendsAsReleased(conn)
		}
		tree := must(conn.Dehydrate(ctx, Header{Policy: &Policy{Mode: BestEffort, OnFailure: Defer}}, nil))
		retried := do("fail once")
		retried.Policy = &Policy{OnFailure: Retry, RetryDelay: -1}
		require.NoError(t, tree.Send(ctx, retried, nil))
		require.NoError(t, tree.Send(ctx, do("fail once"), nil))
		tree.Seal()
		require.Equal(t, "0 !", gathered(t, tree))

		var got strings.Builder
		claim := must(tree.Wait(ctx)).Failures[0].Err.(*Error).Claim
		must(conn.Redeem(ctx, &got, claim.ID))
		require.Equal(t, "1 ", got.String())
	}
}

func TestPlaceOfAVeryDeepLeaf(t *testing.T) {
	const depth = 5000
	ctx := bounded(t)
	root := dehydrate(t, connect(t, &Server{Handler: placer}, nil), &TreeOptions{Flatten: true})
	tree := root
	for range depth {
		nested := must(tree.Dehydrate(ctx, Header{}))
		tree.Seal()
		tree = nested
	}
	require.NoError(t, tree.Send(ctx, Header{}, nil))
	tree.Seal()
	require.Equal(t, strings.Repeat("0.", depth)+"0;a ", gathered(t, root))
}

func TestLeafOfAFlattenedTreeKeepsItsPath(t *testing.T) {
	ctx := bounded(t)
	pathOf := HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
		path, _ := e.Lookup("path")
		_, err := io.WriteString(w, path)
		return err
	})
	for _, opts := range []*Options{nil, {MaxDepth: 1}, {CoreOnly: true}} {
		root := must(connect(t, &Server{Handler: pathOf}, opts).Dehydrate(ctx, named("root "), &TreeOptions{Flatten: true}))
		for _, h := range []Header{named("a "), {}} {
			file := must(root.Dehydrate(ctx, h))
			require.NoError(t, file.Send(ctx, Header{}, nil))
			require.NoError(t, file.Send(ctx, named("own "), nil))
			file.Seal()
		}
		root.Seal()
		require.Equal(t, "a own root own ", gathered(t, root))
	}
}

func TestIndexesOfAReleasedSenderGoOnWhereItsIDsWrap(t *testing.T) {
	conn := connect(t, &Server{Handler: placer}, &Options{firstID: wire.MaxID - 2})
	sendsAsReleased(conn)
	placesOf := func(parts int) string {
		tree := dehydrate(t, conn, nil)
		for range parts {
			require.NoError(t, tree.Send(bounded(t), Header{}, nil))
		}
		tree.Seal()
		return gathered(t, tree)
	}
	placesOf(1) // shows the processor where the scope's IDs are, which start at 1 outside tests
	require.Equal(t, "0 1 2 3 ", placesOf(4))
}
