package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

const inFlight = 64

// A site is a client and a server, with mutual TLS, and the network between them.
type site struct {
	*run
	serverTLS, clientTLS *tls.Config
	host, clientHost     string
	// atServer and atClient call what makes a socket, where that end is.
	atServer, atClient func(func())
}

func newSite(r *run) site {
	server, client, err := certs.Throwaway()
	check(err)
	client.ServerName = "localhost"
	here := func(f func()) { f() }
	return site{r, server, client, "127.0.0.1", "127.0.0.1", here, here}
}

func (s site) listenUDP() (socket net.PacketConn) {
	s.atServer(func() { socket = must(net.ListenPacket("udp", s.host+":0")) })
	return socket
}

func (s site) serve(handler pipestream.HandlerFunc, opts *pipestream.Options) (uri string) {
	server, socket := &pipestream.Server{TLSConfig: s.serverTLS, Options: opts}, s.listenUDP()
	if handler != nil {
		server.Handler = handler
	}
	s.closes(server)
	go func() { check(server.Serve(s.ctx, socket)) }()
	return "pipestream://" + socket.LocalAddr().String() + "/bench"
}

func (s site) dial(uri string, opts *pipestream.Options) (conn *pipestream.Conn) {
	s.atClient(func() { conn = must(pipestream.Dial(s.ctx, uri, s.clientTLS, opts)) })
	s.closes(conn)
	return conn
}

// consume gets an error in place of the end, if the SHA-256 is wrong.
func consume(_ context.Context, _ *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(io.Discard, e.Body)
	return err
}

func echo(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(w, e.Body)
	return err
}

// sendTree returns once each of its parts is COMPLETE, and the digest of them all is verified.
func sendTree(ctx context.Context, conn *pipestream.Conn, parts int, payload []byte) {
	tree := must(conn.Dehydrate(ctx, pipestream.Header{}, &pipestream.TreeOptions{DiscardResults: true}))
	for range parts {
		check(tree.Send(ctx, pipestream.Header{}, bytes.NewReader(payload)))
	}
	tree.Seal()
	expect(must(tree.Wait(ctx)).Complete == int64(parts), "every part to complete")
}

// A rival sends an entity without PipeStream. It is called from one goroutine, and
// calls back from another when the server has verified the SHA-256.
type rival func(s site, acked func(id uint32)) (send func(id uint32, payload []byte))

// entities gives those a second if they are small, and otherwise their bytes.
func entities(size int, connect rival) func(*run) (ours, peer trial, _ error) {
	return func(r *run) (ours, peer trial, _ error) {
		count, worth := r.scaled(50_000), 1.0
		if size >= 1<<20 {
			count, worth = r.scaled(400), float64(size)
		}
		s, payload, opts := newSite(r), noise(size), &pipestream.Options{MaxInFlight: inFlight}
		conn := s.dial(s.serve(consume, opts), opts)

		window := make(chan struct{}, inFlight)
		var unacked sync.WaitGroup
		var sum atomic.Int64
		send := connect(s, func(id uint32) {
			sum.Add(-int64(id))
			<-window
			unacked.Done()
		})
		return func() float64 {
				return worth / each(count, func() { sendTree(r.ctx, conn, count, payload) })
			}, func() float64 {
				return worth / each(count, func() {
					unacked.Add(count)
					for id := range uint32(count) {
						window <- struct{}{}
						sum.Add(int64(id))
						send(id, payload)
					}
					unacked.Wait()
					expect(sum.Load() == 0, "an ack for each entity")
				})
			}, nil
	}
}

func growCollection(r *run) (large, small trial, _ error) {
	r.slow = true
	s, payload := newSite(r), noise(64)
	conn := s.dial(s.serve(consume, nil), nil)
	collection := func(parts int) trial {
		return func() float64 { return 1 / each(parts, func() { sendTree(r.ctx, conn, parts, payload) }) }
	}
	return collection(r.scaled(1_000_000)), collection(r.scaled(100_000)), nil
}

// lossyLatency times each entity from when it was due, so a sender that falls behind pays for that.
func lossyLatency(r *run) (ours, peer trial, _ error) {
	const interval = time.Second / 500
	s := newSite(r)
	if err := s.impair(20*time.Millisecond, 0.01); err != nil {
		return nil, nil, err
	}
	payload, count := noise(1<<10), r.scaled(2500)
	var start atomic.Pointer[time.Time]
	var unacked sync.WaitGroup
	due := func(id uint32) time.Time { return start.Load().Add(time.Duration(id) * interval) }
	latencies := make([]float64, count)
	acked := func(id uint32) {
		latencies[id] = time.Since(due(id)).Seconds()
		unacked.Done()
	}
	paced := func(send func(id uint32, payload []byte)) trial {
		return func() float64 {
			start.Store(new(time.Now()))
			unacked.Add(count)
			for id := range uint32(count) {
				time.Sleep(time.Until(due(id)))
				send(id, payload)
			}
			unacked.Wait()
			return quantile(latencies, 0.9)
		}
	}
	conn := s.dial(s.serve(consume, nil), nil)
	return paced(func(id uint32, payload []byte) {
		go func() {
			must(conn.Process(r.ctx, nil, pipestream.Header{}, bytes.NewReader(payload)))
			acked(id)
		}()
	}), paced(grpcStream(s, acked)), nil
}
