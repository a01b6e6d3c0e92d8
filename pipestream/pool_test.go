package pipestream

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A farm is processors that one client's configuration reaches.
type farm struct {
	*testing.T
	server, client *tls.Config
}

func newFarm(t *testing.T) farm {
	server, client := tlsPair(t)
	return farm{t, server, client}
}

type farmed struct {
	*Server
	uri    string
	socket net.PacketConn
}

func (f farm) start(h Handler, handlers int) farmed { return f.startOn(loopback(f), h, handlers) }

func (f farm) startOn(socket net.PacketConn, h Handler, handlers int) farmed {
	s := &Server{TLSConfig: f.server, Handler: h, Options: &Options{MaxHandlers: handlers}}
	done := make(chan struct{})
	go func() { _ = s.Serve(f.Context(), socket); close(done) }()
	f.Cleanup(func() { <-done })
	return farmed{s, "pipestream://" + socket.LocalAddr().String() + "/pool", socket}
}

func (f farm) pool(opts *Options, members ...farmed) *Pool {
	var uris []string
	for _, m := range members {
		uris = append(uris, m.uri)
	}
	p := must(DialPool(bounded(f), uris, f.client, opts))
	f.Cleanup(func() {
		p.Close()
		require.True(f, p.documents.payloads.spool.Idle(), "all that was kept is given back")
	})
	eventually(f.T, func() bool { return p.Stats().Conns == len(members) })
	return p
}

// holding echoes each part once it is released, and says when it has one.
func holding(arrived chan<- struct{}, release <-chan struct{}) Handler {
	return HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		arrived <- struct{}{}
		select {
		case <-release:
		case <-ctx.Done():
			return ctx.Err()
		}
		return echo(ctx, w, e)
	})
}

// processing sends a pipe in parts of 10 bytes, and gives what comes back.
func processing(t *testing.T, p *Pool, input string) <-chan string {
	result := make(chan string, 1)
	go func() {
		var got bytes.Buffer
		if _, err := p.Process(bounded(t), &got, Header{}, io.MultiReader(text(input))); err != nil {
			fmt.Fprint(&got, err)
		}
		result <- got.String()
	}()
	return result
}

func TestPoolGivesABusyProcessorNoMoreThanItCanStart(t *testing.T) {
	f, arrived, release, input := newFarm(t), make(chan struct{}, 1000), make(chan struct{}), noise(3000)
	stuck, quick := f.start(holding(arrived, release), 3), f.start(echo, 2)
	result := processing(t, f.pool(&Options{PartSize: 10}, stuck, quick), input)
	eventually(t, func() bool { return quick.Stats().Received.Complete == 297 })
	close(release)
	require.Equal(t, input, <-result)
	require.Len(t, arrived, 3)
}

func TestPoolOutlivesItsProcessors(t *testing.T) {
	for name, lose := range map[string]func(*Pool, farmed){
		"closed": func(_ *Pool, m farmed) { m.Close() },
		"silent": func(_ *Pool, m farmed) { m.socket.Close() },
		"removed": func(p *Pool, m farmed) {
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			p.Remove(ctx, m.uri)
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, arrived, input := newFarm(t), make(chan struct{}, 1000), noise(500)
			doomed := f.start(holding(arrived, nil), 4)
			p := f.pool(&Options{PartSize: 10, IdleTimeout: time.Second}, doomed)
			result := processing(t, p, input)
			for range 4 {
				<-arrived
			}
			lose(p, doomed)
			next := f.start(echo, 4)
			require.NoError(t, p.Add(next.uri))
			require.Equal(t, input, <-result)
			eventually(t, func() bool { return next.Stats().Received.Complete == 50 })
		})
	}
}

func TestPoolLetsAProcessorDrainAndDialsItAgain(t *testing.T) {
	f, arrived, release, input := newFarm(t), make(chan struct{}, 1000), make(chan struct{}), noise(500)
	first := f.start(holding(arrived, release), 2)
	p := f.pool(&Options{PartSize: 10}, first)
	result, drained := processing(t, p, input), make(chan error)
	<-arrived
	go func() { drained <- first.Shutdown(bounded(t)) }()
	close(release)
	require.NoError(t, <-drained)

	var socket net.PacketConn
	eventually(t, func() bool {
		var err error
		socket, err = net.ListenPacket("udp", first.socket.LocalAddr().String())
		return err == nil
	})
	second := f.startOn(socket, echo, 2)
	require.Equal(t, input, <-result)
	require.Equal(t, "more", <-processing(t, p, "more"))
	require.NoError(t, p.Shutdown(bounded(t)))
	require.EqualValues(t, 51, first.Stats().Received.Complete+second.Stats().Received.Complete, "no part ran twice")
	require.Contains(t, <-processing(t, p, "late"), "DRAINING")
}

func TestPoolJudgesThePolicyOverAllProcessors(t *testing.T) {
	f := newFarm(t)
	handler := HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.Metadata["do"] == "fail" && e.Claim == 0 {
			return CodeHandlerFailed
		}
		book, _ := e.Lookup("book")
		must(fmt.Fprint(w, e.DocID, book))
		return echo(ctx, w, e)
	})
	p := f.pool(nil, f.start(handler, 1), f.start(handler, 1), f.start(handler, 1))
	for ratio, met := range map[float32]bool{0.75: true, 0.8: false} {
		policy := &Policy{Mode: Quorum, Ratio: ratio, OnFailure: Defer}
		tree := must(p.Dehydrate(bounded(t), Header{DocID: "d", Policy: policy, Metadata: map[string]string{"book": "b"}}, nil))
		for i, what := range []string{"", "fail", "", ""} {
			require.NoError(t, tree.Send(t.Context(), do(what), text(fmt.Sprint(i))))
		}
		require.NoError(t, tree.Checkpoint(bounded(t)))
		require.Zero(t, p.Stats().Sent.Open)
		tree.Seal()
		require.True(t, strings.HasPrefix(gathered(t, tree), "db0!db2db3"))
		outcome, err := tree.Wait(t.Context())
		require.Equal(t, met, err == nil)

		deferred, got := outcome.Failures[0].Err.(*Error), new(strings.Builder)
		conn := must(Dial(bounded(t), deferred.Processor, f.client, nil))
		must(conn.Redeem(bounded(t), got, deferred.Claim.ID))
		require.NoError(t, conn.Close())
		require.Equal(t, "db1", got.String())
	}
}

type endless struct{ read atomic.Int64 }

func (e *endless) Read(p []byte) (int, error) {
	e.read.Add(int64(len(p)))
	return len(p), nil
}

func TestPoolKeepsLittleOfAPipeAndCancels(t *testing.T) {
	f, arrived, src := newFarm(t), make(chan struct{}, 1000), new(endless)
	a, b := f.start(holding(arrived, nil), 2), f.start(holding(arrived, nil), 3)
	tree, stopped := must(f.pool(&Options{PartSize: 1000}, a, b).Dehydrate(bounded(t), Header{}, nil)), make(chan error)
	go func() { stopped <- tree.Scatter(t.Context(), Header{}, src) }()
	for range 5 {
		<-arrived
	}
	tree.Cancel(io.ErrClosedPipe)
	require.ErrorIs(t, <-stopped, CodeCanceled)
	outcome, err := tree.Wait(bounded(t))
	require.ErrorIs(t, err, io.ErrClosedPipe)
	require.Len(t, outcome.Failures, 5)
	require.ErrorIs(t, outcome.Failures[0].Err, CodeCanceled)
	require.LessOrEqual(t, src.read.Load(), int64(6000))
	eventually(t, func() bool { return a.Stats().Handlers+b.Stats().Handlers == 0 })
}

func TestPoolThatWasLongEmptyWaitsForANewMember(t *testing.T) {
	f := newFarm(t)
	p := f.pool(nil)
	p.balancer.update(func() { p.balancer.downSince = time.Now().Add(-time.Hour) })
	require.NoError(t, p.Add(f.start(echo, 1).uri))
	require.Equal(t, "x", <-processing(t, p, "x"))

	require.NoError(t, p.Shutdown(bounded(t)))
	_, err := p.Process(bounded(t), nil, Header{}, nil)
	require.ErrorIs(t, err, net.ErrClosed)
}

func TestPoolGivesUp(t *testing.T) {
	f := newFarm(t)
	var calls atomic.Int32
	poisoned := f.start(HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error {
		calls.Add(1)
		return e.Conn.Close()
	}), 1)
	p := f.pool(&Options{MaxResends: 2}, poisoned)
	require.Contains(t, <-processing(t, p, "x"), "lost 3 processors (Options.MaxResends)")
	require.EqualValues(t, 3, calls.Load())

	require.Contains(t, <-processing(t, f.pool(&Options{Timeout: time.Millisecond}), "x"), "no processor")
	require.Error(t, p.Add("pipestream://no.port/x"))
	_, stranger := tlsPair(t)
	stranger.RootCAs = nil
	_, err := DialPool(bounded(t), []string{poisoned.uri}, stranger, nil)
	require.ErrorContains(t, err, "certificate")
}
