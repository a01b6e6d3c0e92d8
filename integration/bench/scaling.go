package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// echoed sends one tree, compares each result with the payload, and gives the parts a second.
func echoed(ctx context.Context, to pipestream.Sender, parts int, payload []byte) trial {
	got := make([]byte, len(payload))
	return func() float64 {
		return 1 / each(parts, func() {
			tree := must(to.Dehydrate(ctx, pipestream.Header{}, nil))
			go func() {
				defer tree.Seal()
				for range parts {
					check(tree.Send(ctx, pipestream.Header{}, bytes.NewReader(payload)))
				}
			}()
			for result, err := range tree.Results(ctx) {
				must(io.ReadFull(must(result, err).Body, got))
				expect(bytes.Equal(got, payload), "the payload back")
			}
			expect(must(tree.Wait(ctx)).Complete == int64(parts), "every part to complete")
		})
	}
}

func growPool(r *run) (four, one trial, _ error) {
	s, payload := newSite(r), noise(1<<10)
	processor := func() string {
		return s.serve(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
			time.Sleep(10 * time.Millisecond)
			return echo(ctx, w, e)
		}, &pipestream.Options{MaxHandlers: 8})
	}
	pool := must(pipestream.DialPool(r.ctx, []string{processor(), processor(), processor(), processor()}, s.clientTLS, nil))
	r.closes(pool)
	return echoed(r.ctx, pool, r.scaled(3200), payload), echoed(r.ctx, s.dial(processor(), nil), r.scaled(800), payload), nil
}

// throughGateway has both sides keep 128 jobs in flight, on disk, and get the payload back.
func throughGateway(r *run) (ours, peer trial, _ error) {
	connect, err := startNATS(r)
	if err != nil {
		return nil, nil, err
	}
	s, jobs, payload := newSite(r), r.scaled(3000), noise(64<<10)
	gateway, worker := must(pipenats.Open(r.ctx, connect(), nil)), must(pipenats.Open(r.ctx, connect(), nil))
	r.closes(gateway)
	r.closes(worker)
	go func() { _ = worker.Work(r.ctx, pipestream.HandlerFunc(echo)) }() // until it is closed
	return echoed(r.ctx, s.dial(s.serve(nil, gateway.Gateway(nil)), nil), jobs, payload), bareQueue(r, connect(), connect(), jobs, payload), nil
}

func bareQueue(r *run, client, worker jetstream.JetStream, jobs int, payload []byte) trial {
	stream := must(worker.CreateStream(r.ctx, jetstream.StreamConfig{Name: "bare", Subjects: []string{"bare"}, Retention: jetstream.WorkQueuePolicy}))
	consumer := must(stream.CreateConsumer(r.ctx, jetstream.ConsumerConfig{Durable: "workers"}))
	r.cleanup(must(consumer.Consume(func(msg jetstream.Msg) {
		check(msg.Ack())
		check(worker.Conn().Publish("results", msg.Data()))
	})).Stop)
	window := make(chan struct{}, 128)
	var unanswered sync.WaitGroup
	must(client.Conn().Subscribe("results", func(msg *nats.Msg) {
		expect(bytes.Equal(msg.Data, payload), "the payload back")
		<-window
		unanswered.Done()
	}))
	return func() float64 {
		return 1 / each(jobs, func() {
			unanswered.Add(jobs)
			for range jobs {
				window <- struct{}{}
				must(client.PublishAsync("bare", payload))
			}
			<-client.PublishAsyncComplete()
			unanswered.Wait()
		})
	}
}

// startNATS runs one server on loopback, on a port of its own choice.
func startNATS(r *run) (connect func() jetstream.JetStream, _ error) {
	dir := r.tempDir()
	server := exec.Command("nats-server", "--addr", "127.0.0.1", "--port", "-1", "--jetstream", "--store_dir", dir, "--ports_file_dir", dir)
	if err := server.Start(); err != nil {
		return nil, err
	}
	r.cleanup(func() { _, _ = server.Process.Kill(), server.Wait() })
	var ports struct{ NATS []string }
	for deadline := time.Now().Add(time.Minute); len(ports.NATS) == 0; time.Sleep(10 * time.Millisecond) {
		expect(time.Now().Before(deadline), "nats-server to start")
		// Until the file is whole, either step may fail.
		text, _ := os.ReadFile(filepath.Join(dir, fmt.Sprintf("nats-server_%d.ports", server.Process.Pid)))
		_ = json.Unmarshal(text, &ports)
	}
	return func() jetstream.JetStream {
		conn := must(nats.Connect(ports.NATS[0]))
		r.cleanup(conn.Close)
		return must(jetstream.New(conn))
	}, nil
}
