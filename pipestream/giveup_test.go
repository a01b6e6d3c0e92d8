package pipestream

import (
	"context"
	"io"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Each end may track so few entities that anything left behind would soon close the connection.
func TestDocumentsCancelledAtAnyMomentLeaveNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := &Options{MaxOpenEntities: 100, PartSize: 100}
		s := &Server{Handler: echo, Options: opts}
		conn, link := connectSimulated(t, s, opts)
		link.lossPercent.Store(1)
		rng := rand.New(rand.NewPCG(15, 3))

		for range 400 {
			ctx, cancel := context.WithCancel(t.Context())
			root, err := conn.Dehydrate(ctx, Header{}, nil)
			require.NoError(t, err)
			trees := []*Tree{root}
			for range rng.IntN(12) {
				tree := trees[rng.IntN(len(trees))]
				if rng.IntN(4) > 0 {
					_ = tree.Send(ctx, Header{}, text(noise(rng.IntN(300)))) // the tree may be sealed
				} else if nested, err := tree.Dehydrate(ctx, Header{}); err == nil {
					trees = append(trees, nested)
				}
				if rng.IntN(8) == 0 {
					tree.Seal()
				}
			}
			time.Sleep(time.Duration(rng.IntN(3)*rng.IntN(20)) * time.Millisecond)
			trees[rng.IntN(len(trees))].Cancel(nil)
			cancel()
			_, _ = root.Wait(t.Context())
		}

		requireEcho(t, conn, "still there")
		requireIdle(t, s, conn)
		require.True(t, conn.receiver.spool.Idle(), "the results that nobody read are gone")
	})
}

func TestBarriersAndCheckpointsInAnyNumberKeepTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		s := &Server{Handler: d}
		conn, _ := connectSimulated(t, s, nil)
		tree := openSink(t, conn, Header{})
		sendParts(t, tree, do("wait"), 1, "x")

		var waiting sync.WaitGroup
		for range 1100 {
			brief, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			require.ErrorIs(t, tree.Barrier(brief), context.DeadlineExceeded)
			cancel()
			brief, cancel = context.WithTimeout(t.Context(), time.Millisecond)
			require.ErrorIs(t, tree.Checkpoint(brief), context.DeadlineExceeded)
			cancel()
			waiting.Go(func() { assert.NoError(t, tree.Barrier(t.Context())) })
		}
		close(d.release)
		waiting.Wait()

		sendParts(t, tree, Header{}, 1, "x")
		requireAllComplete(t, tree)
		requireIdle(t, s, conn)
	})
}

func shortKeys(n int) map[string]string {
	metadata := make(map[string]string)
	for i := range n {
		metadata[strconv.Itoa(i)] = ""
	}
	return metadata
}

func TestHeadersCountAsDecoded(t *testing.T) {
	// The budget is 256 KiB. Each header is under 10 kB on the wire, and over 90 kB in memory.
	opts := &Options{MaxInFlight: 2, MaxHeaderBytes: 64 << 10, BufferBytes: 1 << 10}
	for name, h := range map[string]Header{
		"metadata": {Metadata: shortKeys(600)},
		"scopes":   {Owner: &Ownership{Scopes: make([]string, 3000)}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := &Server{Handler: echo, Options: opts}
				conn, _ := connectSimulated(t, s, nil)
				var trees []*Tree
				for range 4 {
					trees = append(trees, openSink(t, conn, h))
					time.Sleep(time.Second)
				}
				_, err := trees[3].Wait(bounded(t))
				require.ErrorIs(t, err, CodeEntityTooLarge)
				for _, tree := range trees[:3] {
					requireAllComplete(t, tree)
				}
				requireIdle(t, s, conn)
			})
		})
	}
}

func TestLeavesWithLargeHeadersWaitAndDoNotFail(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := &Options{MaxInFlight: 8, MaxHeaderBytes: 16 << 10, BufferBytes: 1 << 10}
		h := Header{Metadata: shortKeys(600)}
		s := &Server{Options: opts, Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, _ *Entity) error {
			time.Sleep(time.Second)
			w.Header = h
			_, err := io.WriteString(w, "x")
			return err
		})}
		conn, _ := connectSimulated(t, s, opts)
		tree := dehydrate(t, conn, nil)
		sendParts(t, tree, h, 16, "x")
		requireAllComplete(t, tree)
		requireIdle(t, s, conn)
	})
}
