package integration

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// compare runs ours and its peer in turn, and reports their median rates and the ratio of those.
func compare(b *testing.B, ours, peer func() (entities int)) {
	var rates [2][]float64
	for b.Loop() {
		for i, run := range []func() int{ours, peer} {
			start := time.Now()
			rates[i] = append(rates[i], float64(run())/time.Since(start).Seconds())
		}
	}
	median := func(rates []float64) float64 { return slices.Sorted(slices.Values(rates))[len(rates)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(rates[0]), "ours/s")
	b.ReportMetric(median(rates[1]), "peer/s")
	b.ReportMetric(median(rates[0])/median(rates[1]), "ratio")
}

// echoed sends one tree, and checks each result.
func echoed(b *testing.B, to pipestream.Sender, parts int, payload []byte) func() int {
	return func() int {
		tree, got := must(to.Dehydrate(b.Context(), pipestream.Header{}, nil)), make([]byte, len(payload))
		go func() {
			defer tree.Seal()
			for range parts {
				must(0, tree.Send(b.Context(), pipestream.Header{}, bytes.NewReader(payload)))
			}
		}()
		for r, err := range tree.Results(b.Context()) {
			must(io.ReadFull(must(r, err).Body, got))
			require.True(b, bytes.Equal(payload, got))
		}
		return int(must(tree.Wait(b.Context())).Complete)
	}
}

// BenchmarkPool holds four processors against one. Each runs 8 handlers that sleep 10 ms.
func BenchmarkPool(b *testing.B) {
	s := newSite(b)
	processor := func() *pipestream.Server {
		return &pipestream.Server{Options: &pipestream.Options{MaxHandlers: 8}, Handler: handler(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
			time.Sleep(10 * time.Millisecond)
			return echo(ctx, w, e)
		})}
	}
	pool := must(pipestream.DialPool(b.Context(), []string{s.serve(processor()), s.serve(processor()), s.serve(processor()), s.serve(processor())}, s.clientTLS, nil))
	defer pool.Close()
	payload := []byte(noise(1 << 10))
	compare(b, echoed(b, pool, 6400, payload), echoed(b, s.dial(processor()), 1600, payload))
}

// BenchmarkGateway holds a client, a gateway and a worker against a bare work queue on
// the same server. Each keeps 128 jobs in flight, on disk, and gets the payload back.
func BenchmarkGateway(b *testing.B) {
	for _, size := range []int{1 << 10, 64 << 10} {
		b.Run(fmt.Sprint(size>>10, " KiB"), func(b *testing.B) {
			f, payload := newFarm(b, "", pipenats.Options{}), []byte(noise(size))
			f.worker(echo)
			compare(b, echoed(b, f.gateway(nil), 3000, payload), bareQueue(b, f.broker, 3000, payload))
		})
	}
}

func bareQueue(b *testing.B, broker *broker, jobs int, payload []byte) func() int {
	client, worker := broker.connect(), broker.connect()
	stream := must(worker.CreateStream(b.Context(), jetstream.StreamConfig{Name: "bare", Subjects: []string{"bare"}, Retention: jetstream.WorkQueuePolicy}))
	consumer := must(stream.CreateConsumer(b.Context(), jetstream.ConsumerConfig{Durable: "workers"}))
	b.Cleanup(must(consumer.Consume(func(msg jetstream.Msg) {
		must(0, worker.Conn().Publish("results", msg.Data()))
		must(0, msg.Ack())
	})).Stop)
	inFlight := make(chan struct{}, 128)
	var done sync.WaitGroup
	var good atomic.Int64
	must(client.Conn().Subscribe("results", func(msg *nats.Msg) {
		if <-inFlight; bytes.Equal(payload, msg.Data) {
			good.Add(1)
		}
		done.Done()
	}))
	return func() int {
		good.Store(0)
		done.Add(jobs)
		for range jobs {
			inFlight <- struct{}{}
			must(client.PublishAsync("bare", payload))
		}
		<-client.PublishAsyncComplete()
		done.Wait()
		return int(good.Load())
	}
}
