package stage_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/stage"
)

// slowBatch echoes one part at a time, in so long. It hangs on "h" until that is given up.
func slowBatch(each time.Duration) handler {
	return stage.Batch(func(ctx context.Context, items []*stage.Item) error {
		payload := read(items[0].Body)
		if payload == "h" {
			<-ctx.Done()
		}
		time.Sleep(each)
		_, err := io.WriteString(items[0].Result, payload)
		return err
	}, &stage.BatchOptions{Size: 1})
}

func TestTheWaitForABatchWorkerIsNoTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		policy := &pipestream.Policy{Mode: pipestream.BestEffort, Timeout: 2 * time.Second}
		h := stage.Parse(stage.BySize(1), slowBatch(time.Second), &stage.ParseOptions{Policy: policy, Parallel: 10})
		c := start(t, h, text("01234h6789"))
		require.Equal(t, "012346789", c.outcome())
		require.Contains(t, c.header.Metadata[stage.KeyFailures], "past the timeout")
	})
}

// In real time, since a connection has the entity's timeout.
func TestAnEntitysTimeoutRunsOnlyWhileOneOfItsPartsDoes(t *testing.T) {
	const timeout = 300 * time.Millisecond
	holding := make(chan struct{})
	batch := stage.Batch(func(ctx context.Context, items []*stage.Item) error {
		switch read(items[0].Body) {
		case "s":
			close(holding)
			time.Sleep(2 * timeout)
		case "h":
			<-ctx.Done()
		}
		return nil
	}, &stage.BatchOptions{Size: 1})
	conn := Connect(t, stage.Parse(stage.BySize(1), batch, &stage.ParseOptions{Parallel: 4}), nil)
	timed := pipestream.Header{Policy: &pipestream.Policy{Timeout: timeout}}

	var slow sync.WaitGroup
	defer slow.Wait()
	slow.Go(func() {
		_, _, err := process(t, conn, pipestream.Header{}, "s")
		assert.NoError(t, err)
	})
	<-holding
	_, _, err := process(t, conn, timed, "abc")
	require.NoError(t, err)

	_, _, err = process(t, conn, timed, "hhh")
	require.ErrorIs(t, err, pipestream.CodeTimedOut, "though two of its parts only wait")
}

func TestAPoolTakesBackTheQueueOfAModelThatHangs(t *testing.T) {
	const parts = 60
	var hangs atomic.Int32
	hung := pipestreamtest.NewServer(stage.Batch(func(ctx context.Context, _ []*stage.Item) error {
		hangs.Add(1)
		<-ctx.Done()
		return ctx.Err()
	}, &stage.BatchOptions{Size: 1}), &pipestream.Options{MaxHandlers: parts})
	defer hung.Close()
	sound := pipestreamtest.NewServer(echo, &pipestream.Options{MaxHandlers: 1})
	defer sound.Close()
	pool := Must(pipestream.DialPool(Context(t), []string{hung.URI, sound.URI}, pipestreamtest.ClientTLS(), nil))
	defer pool.Close()

	policy := &pipestream.Policy{OnTimeout: pipestream.Retry, Retries: 10, RetryDelay: -1, Timeout: 100 * time.Millisecond}
	conn := Connect(t, stage.Scatter(stage.BySize(1), pool, &stage.ParseOptions{Policy: policy}), nil)
	payload := strings.Repeat("x", parts)
	result, _, err := process(t, conn, pipestream.Header{}, payload)
	require.NoError(t, err)
	require.Equal(t, payload, result)
	require.Less(t, int(hangs.Load()), parts/3, "each part has waited for its own turn to time out")
}

// A gauge counts the calls that run at once.
type gauge struct{ now, peak atomic.Int32 }

func (g *gauge) work() {
	now := g.now.Add(1)
	for peak := g.peak.Load(); now > peak; peak = g.peak.Load() {
		g.peak.CompareAndSwap(peak, now)
	}
	time.Sleep(200 * time.Microsecond)
	g.now.Add(-1)
}

func TestAServersLimitHoldsBehindParallelParsesAndBatches(t *testing.T) {
	for _, limit := range []int{1, 3} {
		var g gauge
		plain := handlerFunc(func(ctx context.Context, w *writer, e *entity) error {
			g.work()
			return echo(ctx, w, e)
		})
		batch := stage.Batch(func(_ context.Context, items []*stage.Item) error {
			for _, item := range items {
				Must(io.Copy(item.Result, item.Body))
				item.Done(nil)
			}
			g.work() // The batch has its place for as long as it runs.
			return nil
		}, &stage.BatchOptions{Size: 4, Workers: 8, Wait: time.Millisecond})
		opts := &stage.ParseOptions{Parallel: 8, Policy: &pipestream.Policy{Timeout: time.Minute}}
		h := stage.Parse(stage.BySize(5), stage.Parse(stage.BySize(1), stage.Transform(plain, batch), opts), opts)

		server := &pipestream.Server{TLSConfig: pipestreamtest.ServerTLS(), Handler: h, MaxHandlers: limit}
		socket := Must(net.ListenPacket("udp", "127.0.0.1:0"))
		var tasks sync.WaitGroup
		tasks.Go(func() { _ = server.Serve(t.Context(), socket) })

		var senders sync.WaitGroup
		for range 3 {
			conn := Must(pipestream.Dial(Context(t), "pipestream://"+socket.LocalAddr().String()+"/test", pipestreamtest.ClientTLS(), nil))
			defer conn.Close()
			for range 2 {
				senders.Go(func() {
					payload := strings.Repeat("0123456", 3)
					result, _, err := process(t, conn, pipestream.Header{}, payload)
					assert.NoError(t, err)
					assert.Equal(t, payload, result)
				})
			}
		}
		senders.Wait()
		require.NoError(t, server.Close())
		tasks.Wait()
		require.LessOrEqual(t, int(g.peak.Load()), limit)
	}
}

func TestRetriesAreCountedAtAnotherProcessor(t *testing.T) {
	far := pipestreamtest.NewServer(handlerFunc(func(_ context.Context, w *writer, e *entity) error {
		if e.Retries < 2 {
			return errors.New("not yet")
		}
		_, err := io.WriteString(w, strconv.Itoa(e.Retries))
		return err
	}), nil)
	defer far.Close()
	conn := Must(pipestream.Dial(Context(t), far.URI, pipestreamtest.ClientTLS(), nil))
	defer conn.Close()
	pool := Must(pipestream.DialPool(Context(t), []string{far.URI}, pipestreamtest.ClientTLS(), nil))
	defer pool.Close()

	retry := &pipestream.Policy{OnFailure: pipestream.Retry, RetryDelay: -1}
	for _, to := range []pipestream.Sender{conn, pool} {
		for _, h := range []handler{
			stage.Forward(to),
			stage.Scatter(stage.BySize(0), to, nil),
			stage.Scatter(stage.BySize(0), to, &stage.ParseOptions{Policy: retry}),
		} {
			result, _, err := process(t, Connect(t, h, nil), pipestream.Header{Policy: retry}, "x")
			require.NoError(t, err)
			require.Equal(t, "2", result)
		}
	}
}

func TestKeepFilesTakesFilesAndArchives(t *testing.T) {
	mixed := stage.Archive(&stage.ArchiveOptions{KeepFiles: true})
	archive := zipOf("a", "1")
	require.Equal(t, []string{"x.ZIP/a=1"}, Must(split(t, mixed, named("x.ZIP"), archive)))
	require.Equal(t, []string{"a=1"}, Must(split(t, mixed, pipestream.Header{}, archive)))
	require.Equal(t, []string{"x.docx=" + archive}, Must(split(t, mixed, named("x.docx"), archive)))

	piece := text("half")
	piece.Header = named("x.txt")
	piece.Place.Piece = true
	for part, err := range mixed(t.Context(), piece) {
		require.NoError(t, err)
		require.True(t, part.Place.Piece)
	}
}
