package pipestream

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Several documents at once, of random shapes, under tiny limits, with parts
// that fail and trees that are cancelled. Whatever is reported as complete must
// be right, and nothing may hang or be left behind.
func TestRandomDocuments(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { randomDocuments(t, rand.New(rand.NewPCG(seed, 6))) })
		})
	}
}

func randomDocuments(t *testing.T, rng *rand.Rand) {
	options := func() *Options {
		return &Options{
			CoreOnly: rng.IntN(8) == 0, MaxDepth: 1 + rng.IntN(4), Window: 2 + rng.IntN(10), MaxInFlight: 1 + rng.IntN(5),
			MaxHandlers: 1 + rng.IntN(3), VerifyFirst: rng.IntN(2) == 0, PartSize: 5000 << rng.IntN(4),
			BufferBytes: 1 + rng.Int64N(200_000), MaxUndeliveredBytes: 1 + rng.Int64N(50_000), SpoolDir: t.TempDir(),
		}
	}
	s := &Server{Handler: newDesk(), Options: options()}
	conn, link := connectSimulated(t, s, options())
	link.lossPercent.Store(rng.Int32N(6))

	var documents sync.WaitGroup
	for range 3 {
		d := &randomDocument{t: t, rng: rand.New(rand.NewPCG(rng.Uint64(), 7))}
		documents.Go(func() { d.run(conn) })
	}
	documents.Wait()
	time.Sleep(5 * time.Second) // on the simulated clock, and well short of any timeout
	require.Zero(t, conn.Stats().Sent.Open)
	requireIdle(t, s, conn)
	require.NoError(t, conn.Shutdown(t.Context()))
}

type randomDocument struct {
	t      *testing.T
	rng    *rand.Rand
	want   strings.Builder
	harmed bool
}

func (d *randomDocument) run(conn *Conn) {
	ctx, cancel := context.WithTimeout(d.t.Context(), time.Hour)
	defer cancel()
	root, err := conn.Dehydrate(ctx, Header{}, &TreeOptions{Flatten: true})
	if !assert.NoError(d.t, err) {
		return
	}
	filled := make(chan struct{})
	go func() { d.fill(ctx, root, 0); close(filled) }()

	var got strings.Builder
	for r, err := range root.Results(ctx) {
		start := got.Len()
		_, readErr := io.Copy(&got, r.Body)
		assert.NoError(d.t, readErr)
		if size := r.Input.Metadata["size"]; err == nil && size != "" {
			assert.Equal(d.t, size, fmt.Sprint(r.Size))
			assert.True(d.t, got.String()[start:] == noise(int(r.Size)))
		}
	}
	<-filled
	_, err = root.Wait(ctx)
	assert.NoError(d.t, ctx.Err())
	if assert.Equal(d.t, d.harmed, err != nil, "%v", err) && !d.harmed {
		assert.True(d.t, got.String() == d.want.String())
	}
}

func (d *randomDocument) fill(ctx context.Context, tree *Tree, depth int) {
	for range d.rng.IntN(7 - depth) {
		payload := noise(d.rng.IntN(60_000) >> d.rng.IntN(6))
		var err error
		switch n := d.rng.IntN(40); {
		case n == 0:
			d.harmed, err = true, tree.Send(ctx, do("fail"), text(payload))
		case n == 1 && depth > 0:
			d.harmed = true
			tree.Cancel(nil)
			return
		case n < 14:
			var nested *Tree
			if nested, err = tree.Dehydrate(ctx, Header{}); err == nil {
				d.fill(ctx, nested, depth+1)
			}
		case n < 20:
			d.want.WriteString(payload)
			err = tree.Send(ctx, Header{}, pipe{text(payload)})
		default:
			d.want.WriteString(payload)
			err = tree.Send(ctx, Header{Metadata: map[string]string{"size": fmt.Sprint(len(payload))}}, text(payload))
		}
		assert.NoError(d.t, err)
	}
	tree.Seal()
}
