package integration

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
	"github.com/triwire/triwire/pipestream/stage"
)

type handler = pipestream.HandlerFunc

func echo(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(w, e.Body)
	return err
}

// A site is processors that one client's certificate reaches.
type site struct {
	testing.TB
	serverTLS, clientTLS *tls.Config
}

func newSite(tb testing.TB) site {
	server, client, err := certs.Throwaway()
	return site{tb, must(server, err), client}
}

func (s site) serve(server *pipestream.Server) (uri string) {
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	server.TLSConfig = s.serverTLS
	go server.Serve(s.Context(), socket) //nolint:errcheck // if it fails, so does Dial
	return "pipestream://" + socket.LocalAddr().String() + "/job"
}

func (s site) dial(server *pipestream.Server) *pipestream.Conn {
	conn := must(pipestream.Dial(s.Context(), s.serve(server), s.clientTLS, nil))
	s.Cleanup(func() { conn.Close() })
	return conn
}

// A farm is a site behind a broker. Each gateway and worker has a connection of its own.
type farm struct {
	site
	broker *broker
	opts   pipenats.Options
}

func newFarm(tb testing.TB, config string, opts pipenats.Options) farm {
	return farm{newSite(tb), startBroker(tb, 1, config), opts}
}

func (f farm) open() (*pipenats.Queue, jetstream.JetStream) {
	js := f.broker.connect()
	q := must(pipenats.Open(f.Context(), js, &f.opts))
	f.Cleanup(func() { q.Close() })
	return q, js
}

func (f farm) gateway(opts *pipestream.Options) *pipestream.Conn {
	q, _ := f.open()
	return f.dial(&pipestream.Server{Options: q.Gateway(opts)})
}

// worker returns the means to cut it off, as if it had died.
func (f farm) worker(h handler) (die func()) {
	q, js := f.open()
	go q.Work(f.Context(), h) //nolint:errcheck // it may be cut off
	return js.Conn().Close
}

func (f farm) isClean() { f.broker.holds(0, "triwire_work", "OBJ_triwire_parts", "OBJ_triwire_claims") }

func (f farm) process(conn *pipestream.Conn, h pipestream.Header, payload string) (string, error) {
	var result strings.Builder
	_, err := conn.Process(within(f, time.Minute), &result, h, strings.NewReader(payload))
	return result.String(), err
}

func noise(n int) string {
	b := make([]byte, n)
	rand.Read(b)
	return string(b)
}

func TestAWorkerRunsAnOrdinaryHandler(t *testing.T) {
	t.Parallel()
	f, attempts := newFarm(t, "max_payload: 65536", pipenats.Options{}), new(atomic.Int32)
	open := make(chan struct{})
	close(open)
	f.worker(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		switch do := e.Metadata["do"]; {
		case do == "describe":
			trace, _ := pipestream.TraceFrom(ctx)
			book, _ := e.Lookup("book")
			w.Header.ContentType = "text/x-report"
			must(fmt.Fprint(w, e.DocID, " ", book, " ", e.Peer.Session, " ", e.Peer.Certificate != nil, " ", e.Size, " ", e.Checksum == sha256.Sum256([]byte("x")), " ", trace.State))
		case do == "panic":
			panic("in the handler")
		case do == "refuse":
			return fmt.Errorf("too much: %w", pipestream.CodeEntityTooLarge)
		case do == "flaky" && e.Retries < 2:
			attempts.Add(1)
			must(io.WriteString(w, "void"))
			return errors.New("not yet")
		case do == "yield" && e.Resumed == nil:
			return &pipestream.Yield{Until: open, At: pipestream.StoppingPoint{State: []byte("half")}}
		case do == "yield":
			must(w.Write(e.Resumed.State))
		default:
			return echo(ctx, w, e)
		}
		return nil
	})
	conn := f.gateway(nil)
	do := func(what string) pipestream.Header {
		return pipestream.Header{Metadata: map[string]string{"do": what}, Policy: &pipestream.Policy{OnFailure: pipestream.Retry, RetryDelay: -1}}
	}
	for _, size := range []int{0, 1, 63 << 10, 64 << 10, 3 << 20} {
		payload := noise(size)
		require.True(t, payload == must(f.process(conn, pipestream.Header{}, payload)), size)
	}
	for size := 63000; size < 65000; size += 37 { // each side of where a job stops fitting a message
		require.Len(t, must(f.process(conn, pipestream.Header{}, noise(size))), size)
	}
	require.Equal(t, "x", must(f.process(conn, do(noise64(200<<10)), "x")))
	// Each attempt has the same ID and payload, and so has each new connection's first entity.
	for range 3 {
		require.Equal(t, "x", must(f.process(f.gateway(nil), do("flaky"), "x")))
	}
	require.EqualValues(t, 6, attempts.Load())
	require.Equal(t, "half", must(f.process(conn, do("yield"), "x")))
	_, err := f.process(conn, do("refuse"), "x")
	require.ErrorIs(t, err, pipestream.CodeEntityTooLarge)
	_, err = f.process(conn, do("panic"), "x")
	require.ErrorContains(t, err, "HANDLER_FAILED: the handler panicked")

	ctx := pipestream.WithTrace(within(t, time.Minute), pipestream.Trace{Parent: "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01", State: "a=1"})
	tree := must(conn.Dehydrate(ctx, pipestream.Header{DocID: "doc", Metadata: map[string]string{"book": "b"}}, nil))
	require.NoError(t, tree.Send(ctx, do("describe"), strings.NewReader("x")))
	tree.Seal()
	for r, err := range tree.Results(ctx) {
		require.Equal(t, "text/x-report doc b job true 1 true a=1", must(r, err).ContentType+" "+string(must(io.ReadAll(r.Body))))
	}

	// A stage that needs the whole tree runs at the gateway.
	q, _ := f.open()
	joining := f.dial(&pipestream.Server{Options: q.Gateway(nil), Handler: stage.Transform(q, stage.Rehydrate(nil))})
	whole, got := noise(3<<20), new(strings.Builder)
	must(joining.Process(ctx, got, pipestream.Header{}, io.MultiReader(strings.NewReader(whole))))
	require.True(t, whole == got.String())
	f.isClean()
}

func noise64(n int) string { return strings.Repeat(rand.Text(), n/26) }

func TestAWorkerTakesWhatItCanStartAndKeepsIt(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{MaxHandlers: 2, AckWait: time.Second})
	var started, canceled atomic.Int32
	f.worker(func(ctx context.Context, _ *pipestream.ResultWriter, _ *pipestream.Entity) error {
		started.Add(1)
		<-ctx.Done()
		canceled.Add(1)
		return ctx.Err()
	})
	tree, payload := must(f.gateway(nil).Dehydrate(within(t, time.Minute), pipestream.Header{}, nil)), noise(2<<20)
	for range 5 {
		require.NoError(t, tree.Send(t.Context(), pipestream.Header{}, strings.NewReader(payload)))
	}
	f.broker.holds(5, "triwire_work")
	js := f.broker.connect()
	progress := must(js.Conn().SubscribeSync("$JS.ACK.>"))
	for range 24 { // which take three times the deadline
		require.Equal(t, "+WPI", string(must(progress.NextMsg(time.Minute)).Data))
	}
	consumer := must(js.Consumer(t.Context(), "triwire_work", "workers")).CachedInfo()
	require.EqualValues(t, []int{2, 2, 3, 0}, []int{int(started.Load()), consumer.NumAckPending, int(consumer.NumPending), consumer.NumRedelivered})

	// The client library reads what is in the bucket.
	objects := must(js.ObjectStore(t.Context(), "triwire_parts"))
	listed := must(objects.List(t.Context()))
	require.Len(t, listed, 5)
	require.True(t, bytes.HasSuffix(must(objects.GetBytes(t.Context(), listed[0].Name)), []byte(payload)))

	tree.Cancel(nil)
	require.Eventually(t, func() bool { return canceled.Load() == started.Load() }, time.Minute, time.Millisecond)
	f.isClean()
}

func TestAPartThatKillsItsWorkersFailsAndIsKept(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{MaxDeliveries: 2, AckWait: time.Second})
	poison, cured := noise(2<<20), new(atomic.Bool)
	for range 3 {
		dying := make(chan func(), 1)
		dying <- f.worker(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
			if e.Size > 1 && !cured.Load() {
				(<-dying)()
			}
			return echo(ctx, w, e)
		})
	}
	ctx := within(t, time.Minute)
	tree := must(f.gateway(nil).Dehydrate(ctx, pipestream.Header{DocID: "doc", Policy: &pipestream.Policy{Mode: pipestream.Lenient}}, nil))
	require.NoError(t, errors.Join(tree.Send(ctx, pipestream.Header{}, strings.NewReader("x")), tree.Barrier(ctx), tree.Send(ctx, pipestream.Header{}, strings.NewReader(poison))))
	tree.Seal()
	failures := must(tree.Wait(ctx)).Failures
	require.Len(t, failures, 1)

	q, _ := f.open()
	var parts []pipenats.FailedPart
	for part, err := range q.Failed(ctx) {
		parts = append(parts, must(part, err))
	}
	require.Len(t, parts, 1)
	require.Equal(t, "doc", parts[0].Entity.DocID)
	require.ErrorContains(t, failures[0].Err, "2 workers were lost with it")
	require.ErrorContains(t, failures[0].Err, parts[0].ID)
	require.ErrorIs(t, q.Drop(ctx, "*"), pipenats.ErrNoSuchPart)
	cured.Store(true)
	var result strings.Builder
	must(q.Resend(ctx, &result, parts[0].ID))
	require.True(t, poison == result.String())
	require.ErrorIs(t, q.Drop(ctx, parts[0].ID), pipenats.ErrNoSuchPart)
	f.isClean()
}

func TestAnyGatewayRedeemsAClaimOnce(t *testing.T) {
	t.Parallel()
	f, holding := newFarm(t, "", pipenats.Options{AckWait: time.Second}), make(chan struct{})
	f.worker(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if e.Resumed == nil || string(e.Resumed.State) == "first" {
			return &pipestream.Deferral{At: pipestream.StoppingPoint{State: []byte(map[bool]string{true: "first", false: "second"}[e.Resumed == nil])}}
		}
		select {
		case holding <- struct{}{}:
			<-ctx.Done()
		default:
		}
		return echo(ctx, w, e)
	})
	ctx, payload := within(t, time.Minute), noise(2<<20)
	claimOf := func(_ string, err error) pipestream.ClaimID { return err.(*pipestream.Error).Claim.ID }
	id := claimOf(f.process(f.gateway(nil), pipestream.Header{}, payload))
	must(must(f.broker.connect().KeyValue(ctx, "triwire_claims")).Get(ctx, id.String()))
	_, err := f.gateway(nil).Redeem(ctx, nil, id)
	require.Equal(t, id, claimOf("", err), "it is deferred again")

	// A gateway dies in the middle of a redemption.
	q, js := f.open()
	doomed, other, held := f.dial(&pipestream.Server{Options: q.Gateway(nil)}), f.gateway(nil), make(chan struct{})
	go func() { <-holding; close(held) }()
	go doomed.Redeem(ctx, nil, id) //nolint:errcheck // it fails
	<-held
	_, err = other.Query(ctx, id)
	require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
	js.Conn().Close()
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		_, err := other.Query(ctx, id)
		assert.NoError(c, err)
	}, time.Minute, 50*time.Millisecond)

	var redeemers sync.WaitGroup
	var winners atomic.Int32
	for _, conn := range []*pipestream.Conn{other, other, f.gateway(nil), f.gateway(nil), f.gateway(nil)} {
		redeemers.Go(func() {
			var result strings.Builder
			if _, err := conn.Redeem(ctx, &result, id); err == nil && result.String() == payload {
				winners.Add(1)
			} else {
				assert.ErrorIs(t, err, pipestream.CodeClaimNotFound)
			}
		})
	}
	redeemers.Wait()
	require.EqualValues(t, 1, winners.Load())

	brief := claimOf(f.process(f.gateway(&pipestream.Options{ClaimLife: 2 * time.Second}), pipestream.Header{}, payload))
	require.Eventually(t, func() bool {
		_, err := other.Query(ctx, brief)
		return errors.Is(err, pipestream.CodeClaimExpired)
	}, time.Minute, 50*time.Millisecond)
	f.isClean()
	f.broker.holds(1, "KV_triwire_claims")
}

func TestPartsWaitOutABrokerAndALostJob(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{AckWait: time.Second})
	conn, results := f.gateway(nil), make(chan string, 2)
	send := func(payload string) { go func() { results <- must(f.process(conn, pipestream.Header{}, payload)) }() }
	send("before")
	f.broker.holds(1, "triwire_work")
	require.NoError(t, must(f.broker.connect().Stream(t.Context(), "triwire_work")).Purge(t.Context()))
	f.broker.holds(1, "triwire_work")
	q, _ := f.open()
	f.broker.kill(0)
	go q.Work(t.Context(), handler(echo)) //nolint:errcheck // the results tell
	large := noise(3 << 20)
	send(large)
	require.Eventually(t, func() bool { return conn.Stats().Sent.Open == 2 }, time.Minute, time.Millisecond)
	f.broker.start(0)
	require.ElementsMatch(t, []int{6, len(large)}, []int{len(<-results), len(<-results)})
	f.isClean()

	stream := must(f.broker.connect().Stream(t.Context(), "triwire_work")).CachedInfo().Config
	stream.Metadata["triwire.format"] = "2"
	must(f.broker.connect().UpdateStream(t.Context(), stream))
	_, err := pipenats.Open(t.Context(), f.broker.connect(), nil)
	require.ErrorContains(t, err, `format "2"`)
}
