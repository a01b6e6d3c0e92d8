package pipestream

import (
	"context"
	"fmt"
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

func waiting(documents *documentSet) (n int) {
	documents.update(func() { n = documents.waiters.LenLocked() })
	return n
}

func requireArrivalsInOrder(t *testing.T, d *desk, n int) {
	t.Helper()
	for i := range n {
		require.Equal(t, strconv.Itoa(i), <-d.arrived)
	}
}

// Callers of Process and the parts of two trees take turns in the order of their calls.
func TestSendersGoFirstInFirstOut(t *testing.T) {
	const callers = 60
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		s := &Server{Handler: d}
		conn, _ := connectSimulated(t, s, &Options{MaxInFlight: 1})
		discard := &TreeOptions{DiscardResults: true}
		trees := []*Tree{dehydrate(t, conn, discard), dehydrate(t, conn, discard)}
		require.NoError(t, trees[0].Send(t.Context(), do("wait"), nil))
		<-d.arrived

		var senders sync.WaitGroup
		for i := range callers {
			senders.Go(func() {
				h := do(strconv.Itoa(i))
				if i%3 < len(trees) {
					assert.NoError(t, trees[i%3].Send(t.Context(), h, nil))
					return
				}
				_, err := conn.Process(t.Context(), nil, h, nil)
				assert.NoError(t, err)
			})
			synctest.Wait()
		}
		close(d.release)
		requireArrivalsInOrder(t, d, callers)

		senders.Wait()
		for _, tree := range trees {
			tree.Seal()
		}
		time.Sleep(time.Second) // on the simulated clock
		requireIdle(t, s, conn)
	})
}

// The peer allows two streams, so that is all that the senders lack.
func TestStreamsGoToTheOldestSender(t *testing.T) {
	const callers = 40
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		ids := map[string]uint32{}
		conn, _ := connectSimulated(t, &Server{Options: &Options{MaxInFlight: 1}, Handler: HandlerFunc(
			func(_ context.Context, _ *ResultWriter, e *Entity) error {
				mu.Lock()
				defer mu.Unlock()
				ids[e.Metadata["do"]] = e.ID.Entity
				return nil
			})}, nil)

		var senders sync.WaitGroup
		for i := range callers {
			senders.Go(func() {
				_, err := conn.Process(t.Context(), nil, do(strconv.Itoa(i)), nil)
				assert.NoError(t, err)
			})
			synctest.Wait()
		}
		senders.Wait()
		for i := range callers {
			require.EqualValues(t, i+1, ids[strconv.Itoa(i)])
		}
	})
}

func TestPoolSendersGoFirstInFirstOut(t *testing.T) {
	const callers = 30
	f, d := newFarm(t), newDesk()
	p := f.pool(&Options{MaxInFlight: 1}, f.start(d, 1))
	send := func(what string) {
		_, err := p.Process(bounded(t), nil, do(what), nil)
		assert.NoError(t, err)
	}

	var senders sync.WaitGroup
	senders.Go(func() { send("wait") })
	<-d.arrived
	for i := range callers {
		senders.Go(func() { send(strconv.Itoa(i)) })
		eventually(t, func() (queued bool) {
			p.balancer.update(func() { queued = p.balancer.senders.Len() == i+1 })
			return queued
		})
	}
	close(d.release)
	requireArrivalsInOrder(t, d, callers)
	senders.Wait()
	require.Zero(t, waiting(p.documents))
}

// A document whose reader is away keeps only its own senders waiting.
func TestAFullDocumentHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := connectSimulated(t, &Server{Handler: echo}, &Options{MaxInFlight: 1, MaxUndeliveredBytes: 1})
		full := dehydrate(t, conn, nil)
		go func() {
			defer full.Seal()
			for _, part := range []string{"a", "b", "c"} {
				assert.NoError(t, full.Send(t.Context(), Header{}, text(part)))
			}
		}()
		synctest.Wait()
		require.Equal(t, 1, waiting(conn.documents))

		requireEcho(t, conn, "another")
		require.Equal(t, "abc", gathered(t, full))
	})
}

// Many goroutines share trees under tiny limits, with barriers, checkpoints and calls
// that are given up. A change that fails to wake one of them shows as a timeout.
func TestNoWaiterIsForgotten(t *testing.T) {
	for seed := range uint64(16) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { crowd(t, rand.New(rand.NewPCG(seed, 8))) })
		})
	}
}

func crowd(t *testing.T, rng *rand.Rand) {
	s := &Server{Handler: echo, Options: &Options{MaxInFlight: 1 + rng.IntN(4), MaxHandlers: 1 + rng.IntN(3)}}
	conn, _ := connectSimulated(t, s, &Options{
		CoreOnly: rng.IntN(4) == 0, MaxDepth: 1 + rng.IntN(2), Window: 2 + rng.IntN(12), MaxInFlight: 1 + rng.IntN(6),
		BufferBytes: 1 + rng.Int64N(100_000), MaxUndeliveredBytes: 1 + rng.Int64N(30_000), SpoolDir: t.TempDir(),
	})

	var documents sync.WaitGroup
	for range 4 {
		seed := rng.Uint64()
		documents.Go(func() { crowdedDocument(t, conn, seed) })
	}
	for range 10 {
		documents.Go(func() {
			got, err := process(t, conn, Header{}, text("alone"))
			assert.NoError(t, err)
			assert.Equal(t, "alone", got)
		})
	}
	documents.Wait()
	time.Sleep(5 * time.Second) // on the simulated clock
	requireIdle(t, s, conn)
}

func crowdedDocument(t *testing.T, conn *Conn, seed uint64) {
	ctx := bounded(t)
	tree, err := conn.Dehydrate(ctx, Header{}, &TreeOptions{Flatten: true})
	if !assert.NoError(t, err) {
		return
	}
	var readers, senders sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for result, err := range tree.Results(ctx) {
				assert.NoError(t, err)
				_, _ = io.Copy(io.Discard, result.Body)
			}
		})
	}
	for i := range uint64(5) {
		senders.Go(func() {
			rng := rand.New(rand.NewPCG(seed, i))
			for range 4 {
				assert.NoError(t, crowdStep(ctx, tree, rng))
			}
		})
	}
	senders.Wait()
	tree.Seal()
	readers.Wait()
	outcome, err := tree.Wait(ctx)
	assert.NoError(t, err)
	assert.Equal(t, outcome.Parts, outcome.Complete)
}

func crowdStep(ctx context.Context, tree *Tree, rng *rand.Rand) error {
	brief, cancel := context.WithTimeout(ctx, time.Duration(rng.IntN(40))*time.Millisecond)
	defer cancel()
	switch rng.IntN(8) {
	case 0:
		_ = tree.Barrier(brief)
		return nil
	case 1:
		_ = tree.Send(brief, Header{}, text("impatient"))
		return nil
	case 2:
		nested, err := tree.Dehydrate(ctx, Header{})
		if err != nil {
			return err
		}
		defer nested.Seal()
		if err := nested.Send(ctx, Header{}, text("nested")); err != nil {
			return err
		}
		if !nested.flattened() {
			return nested.Checkpoint(ctx)
		}
		return nil
	default:
		return tree.Send(ctx, Header{}, text(noise(rng.IntN(30_000))))
	}
}
