package main

import (
	"bytes"
	"context"
	"io"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// echoTree returns a trial that sends one tree, and compares each result with
// the payload. Its figure is parts a second.
func echoTree(ctx context.Context, to pipestream.Sender, parts int, payload []byte) trial {
	got := make([]byte, len(payload))
	sendAndReceive := func() {
		tree := must(to.Dehydrate(ctx, pipestream.Header{}, nil))
		go func() {
			defer tree.Seal()
			for range parts {
				check(tree.Send(ctx, pipestream.Header{}, bytes.NewReader(payload)))
			}
		}()

		for result, err := range tree.Results(ctx) {
			check(err)
			must(io.ReadFull(result.Body, got))
			expect(bytes.Equal(got, payload), "the payload back")
		}
		awaitComplete(ctx, tree, parts)
	}
	return func() float64 {
		return 1 / secondsPerItem(parts, sendAndReceive)
	}
}

// slowEcho is echo with a fixed delay, so that a processor's handlers limit its rate, and not the CPU.
func slowEcho(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	time.Sleep(10 * time.Millisecond)
	return echo(ctx, w, e)
}

// growPool compares a Pool of four processors with a connection to one.
func growPool(r *run) (four, one trial, err error) {
	s := newSite(r)
	payload := randomBytes(1 << 10)
	startProcessor := func() (uri string) {
		return s.serve(slowEcho, &pipestream.Options{MaxHandlers: 8})
	}

	uris := make([]string, 4)
	for i := range uris {
		uris[i] = startProcessor()
	}
	pool := must(pipestream.DialPool(r.ctx, uris, s.clientTLS, nil))
	r.closeAtEnd(pool)
	four = echoTree(r.ctx, pool, r.scaled(3200), payload)

	uri := startProcessor()
	conn := s.dial(uri, nil)
	one = echoTree(r.ctx, conn, r.scaled(800), payload)
	return four, one, nil
}

// throughGateway compares a gateway and a worker with JetStream alone. Both sides
// keep queueWindow jobs in flight, on disk, and get the payload back.
func throughGateway(r *run) (ours, peer trial, err error) {
	url, err := startNATS(r)
	if err != nil {
		return nil, nil, err
	}
	s := newSite(r)
	jobs := r.scaled(3000)
	payload := randomBytes(64 << 10)

	gateway := must(pipenats.Open(r.ctx, connectNATS(r, url), nil))
	worker := must(pipenats.Open(r.ctx, connectNATS(r, url), nil))
	r.closeAtEnd(gateway)
	r.closeAtEnd(worker)
	go func() {
		// Work returns once the worker is closed.
		_ = worker.Work(r.ctx, pipestream.HandlerFunc(echo))
	}()

	uri := s.serve(nil, gateway.Gateway(nil))
	conn := s.dial(uri, nil)
	ours = echoTree(r.ctx, conn, jobs, payload)
	peer = bareQueue(r, url, jobs, payload)
	return ours, peer, nil
}
