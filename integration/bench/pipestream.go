package main

import (
	"bytes"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/pipestream"
)

// inFlight is how many entities may be unacknowledged, on either side of a row that compares throughput.
const inFlight = 64

// consume reads a payload to its end, which is an error if the SHA-256 is wrong.
func consume(_ context.Context, _ *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(io.Discard, e.Body)
	return err
}

// echo returns a payload as its result.
func echo(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(w, e.Body)
	return err
}

// sendTree sends a tree of equal parts. It returns once each part is COMPLETE,
// and the digest of them all is verified.
func sendTree(ctx context.Context, conn *pipestream.Conn, parts int, payload []byte) {
	tree := must(conn.Dehydrate(ctx, pipestream.Header{}, &pipestream.TreeOptions{DiscardResults: true}))
	for range parts {
		check(tree.Send(ctx, pipestream.Header{}, bytes.NewReader(payload)))
	}
	tree.Seal()
	awaitComplete(ctx, tree, parts)
}

// awaitComplete waits for the end of a tree, all of whose parts have to complete.
func awaitComplete(ctx context.Context, tree *pipestream.Tree, parts int) {
	summary := must(tree.Wait(ctx))
	expect(summary.Complete == int64(parts), "every part to complete")
}

// entities compares the sending of entities of one size with a rival's. The
// figure is entities a second, or from 1 MiB up, bytes a second.
func entities(size int, connect rival) setUpFunc {
	return func(r *run) (ours, peer trial, err error) {
		count := r.scaled(50_000)
		unitsPerEntity := 1.0
		if size >= 1<<20 {
			count = r.scaled(400)
			unitsPerEntity = float64(size)
		}
		s := newSite(r)
		payload := randomBytes(size)

		opts := &pipestream.Options{MaxInFlight: inFlight}
		uri := s.serve(consume, opts)
		conn := s.dial(uri, opts)
		ours = func() float64 {
			return unitsPerEntity / secondsPerItem(count, func() { sendTree(r.ctx, conn, count, payload) })
		}

		sender := newWindowedSender(s, connect)
		peer = func() float64 {
			return unitsPerEntity / secondsPerItem(count, func() { sender.sendAll(count, payload) })
		}
		return ours, peer, nil
	}
}

// growCollection compares the rate of parts in a large tree and in a small one.
func growCollection(r *run) (large, small trial, err error) {
	r.slow = true
	s := newSite(r)
	payload := randomBytes(64)
	uri := s.serve(consume, nil)
	conn := s.dial(uri, nil)

	collection := func(parts int) trial {
		return func() float64 {
			return 1 / secondsPerItem(parts, func() { sendTree(r.ctx, conn, parts, payload) })
		}
	}
	return collection(r.scaled(1_000_000)), collection(r.scaled(100_000)), nil
}

// lossyLatency compares the latency of entities with that of gRPC, on a link with delay and loss.
func lossyLatency(r *run) (ours, peer trial, err error) {
	const (
		oneWayDelay = 20 * time.Millisecond
		loss        = 0.01
	)
	s := newSite(r)
	if err := s.impair(oneWayDelay, loss); err != nil {
		return nil, nil, err
	}
	p := &pacer{
		payload:   randomBytes(1 << 10),
		latencies: make([]float64, r.scaled(2500)),
	}

	uri := s.serve(consume, nil)
	conn := s.dial(uri, nil)
	ours = p.trial(func(id uint32, payload []byte) {
		go func() {
			must(conn.Process(r.ctx, nil, pipestream.Header{}, bytes.NewReader(payload)))
			p.acked(id)
		}()
	})

	sendGRPC := grpcStream(s, p.acked)
	peer = p.trial(sendGRPC)
	return ours, peer, nil
}

// pacerInterval is the time from one entity of a pacer to the next.
const pacerInterval = time.Second / 500

// A pacer sends entities at a fixed rate. It times each from when it was due,
// so a sender that falls behind pays for that.
type pacer struct {
	payload   []byte
	latencies []float64 // in seconds, by ID, with one for each entity of a trial
	start     atomic.Pointer[time.Time]
	unacked   sync.WaitGroup
}

// due returns when an entity of the current trial is to be sent.
func (p *pacer) due(id uint32) time.Time {
	return p.start.Load().Add(time.Duration(id) * pacerInterval)
}

// acked records an entity's latency. It may be called from any goroutine.
func (p *pacer) acked(id uint32) {
	p.latencies[id] = time.Since(p.due(id)).Seconds()
	p.unacked.Done()
}

// trial returns a trial of send, whose figure is the 90th percentile of the latencies.
func (p *pacer) trial(send sendFunc) trial {
	return func() float64 {
		count := len(p.latencies)
		p.start.Store(new(time.Now()))
		p.unacked.Add(count)
		for id := range uint32(count) {
			time.Sleep(time.Until(p.due(id)))
			send(id, p.payload)
		}
		p.unacked.Wait()
		return quantile(p.latencies, 0.9)
	}
}
