// Package pipenats runs PipeStream over NATS JetStream. Gateways accept ordinary
// connections, and put leaves on a work queue. Workers take them, and run an ordinary Handler.
//
//	server := &pipestream.Server{TLSConfig: conf, Options: queue.Gateway(nil)} // in each gateway
//	err := queue.Work(ctx, handler)                                            // in each worker
//
// To its clients, a gateway is the processor. It keeps their trees, carries out their
// policies and runs the stages that need a whole tree. If it dies, so do their
// connections, and a [pipestream.Pool] sends the parts to another.
//
// A Handler may run more than once for a part, of which one result counts. A Queue
// waits out an outage as long as its connection does: see nats.MaxReconnects.
package pipenats

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// Options configure a [Queue]. Nil and the zero value give the defaults.
type Options struct {
	// Prefix starts the names of streams, buckets and subjects, and so names the queue. The default is "triwire".
	Prefix string
	// Logger is told of outages, and of parts that run again. By default nothing is logged.
	Logger *slog.Logger

	// These count only for the process that has to create the queue.
	//
	// Replicas is how many servers keep it. The default is 1.
	Replicas int
	// AckWait is how long a worker may be silent before its parts go to another. The default is 15 seconds.
	AckWait time.Duration
	// Retention is how long failed parts are kept, and whatever a crash has left. The default is 7 days.
	Retention time.Duration

	// MaxHandlers is how many parts a call of Work takes at once. The default is 16, or twice the number of CPUs if that is more.
	MaxHandlers int
	// MaxDeliveries is how many workers may be lost with a part, before a worker fails it. The default is 5.
	MaxDeliveries int
	// SpoolDir and MaxSpoolBytes are for a worker's payloads and results, once they are past
	// 32 MiB together. The defaults are the system's temporary folder and 16 GiB.
	SpoolDir      string
	MaxSpoolBytes int64
}

// A Queue is one process's end of the work queue. It is safe for concurrent use.
type Queue struct {
	opts     Options
	id       string // names it as a gateway
	blobs    *broker.Blobs
	work     jetstream.Stream
	failed   jetstream.Stream
	consumer jetstream.Consumer
	claims   *claimStore
	spool    *spool.Store

	// draining ends when workers take no more parts, and closed when all is given up.
	draining, closed context.Context
	drain            context.CancelFunc
	close            context.CancelCauseFunc
	workers, others  sync.WaitGroup

	mu      sync.Mutex
	waiting map[string]*ticket
}

// Open returns the Queue, and creates its streams and buckets if need be. ctx bounds only this call.
func Open(ctx context.Context, js jetstream.JetStream, opts *Options) (*Queue, error) {
	o := *cmp.Or(opts, new(Options))
	o.AckWait, o.Retention = cmp.Or(max(o.AckWait, 0), 15*time.Second), cmp.Or(max(o.Retention, 0), 7*24*time.Hour)
	o.MaxHandlers, o.MaxDeliveries = cmp.Or(max(o.MaxHandlers, 0), max(16, 2*runtime.GOMAXPROCS(0))), cmp.Or(max(o.MaxDeliveries, 0), 5)
	q := &Queue{
		opts: o, id: rand.Text(), waiting: map[string]*ticket{},
		spool: spool.NewStore(o.SpoolDir, spool.DefaultMemory, cmp.Or(o.MaxSpoolBytes, spool.DefaultDisk)),
	}
	q.closed, q.close = context.WithCancelCause(context.Background())
	q.draining, q.drain = context.WithCancel(q.closed)
	if err := q.setUp(ctx, js); err != nil {
		return nil, cmp.Or(fmt.Errorf("pipenats: %w", err), q.Close())
	}
	return q, nil
}

func (q *Queue) setUp(ctx context.Context, js jetstream.JetStream) error {
	b, err := broker.Open(ctx, js, q.opts.Prefix, q.opts.Replicas, q.opts.Logger)
	if err != nil {
		return err
	}
	if q.blobs, err = b.Blobs(ctx, b.Name("parts"), q.opts.Retention); err != nil {
		return err
	}
	if q.work, err = b.Stream(ctx, jetstream.StreamConfig{
		Name: b.Name("work"), Subjects: []string{b.Subject("work", ">")},
		Retention: jetstream.WorkQueuePolicy, MaxAge: q.opts.Retention, Duplicates: min(30*time.Second, q.opts.Retention),
	}); err != nil {
		return err
	}
	if q.failed, err = b.Stream(ctx, jetstream.StreamConfig{
		Name: b.Name("failed"), Subjects: []string{b.Subject("failed", "*")}, MaxAge: q.opts.Retention, MaxMsgsPerSubject: 1,
	}); err != nil {
		return err
	}
	if q.claims, err = openClaims(ctx, b, q.opts.AckWait); err != nil {
		return err
	}
	if err := b.SetUp(ctx, q.findConsumer); err != nil {
		return err
	}
	return q.listen()
}

func (q *Queue) findConsumer(ctx context.Context) (err error) {
	const name = "workers"
	if q.consumer, err = q.work.Consumer(ctx, name); errors.Is(err, jetstream.ErrConsumerNotFound) {
		// Workers count the deliveries. The broker would stop them without telling the gateway.
		q.consumer, err = q.work.CreateConsumer(ctx, jetstream.ConsumerConfig{
			Durable: name, AckWait: q.opts.AckWait, MaxDeliver: -1, MaxAckPending: -1, MaxWaiting: 1 << 16,
		})
	}
	if errors.Is(err, jetstream.ErrConsumerExists) {
		q.consumer, err = q.work.Consumer(ctx, name)
	}
	return err
}

// Gateway returns a copy of opts for a Server whose leaves go to the Queue, and whose claims
// are in it. To run stages there too, set the Server's Handler to one that wraps the Queue.
//
// MaxHandlers is how many of a connection's parts are queued or running at once, and defaults to 128.
func (q *Queue) Gateway(opts *pipestream.Options) *pipestream.Options {
	o := *cmp.Or(opts, new(pipestream.Options))
	// A worker can then yield or defer, after the gateway has read the payload.
	o.Handler, o.Claims, o.VerifyFirst, o.MaxHandlers = q, q.claims, true, cmp.Or(o.MaxHandlers, 128)
	return &o
}

// Shutdown has Work take no more parts, waits for those that it has, and closes the
// Queue. If ctx ends first, they go to other workers. Shut down a gateway's Server before this.
func (q *Queue) Shutdown(ctx context.Context) error {
	q.mu.Lock() // so that no Work is starting
	q.drain()
	q.mu.Unlock()
	stop := context.AfterFunc(ctx, func() { q.close(errClosed) })
	q.workers.Wait()
	q.close(errClosed)
	if q.others.Wait(); !stop() {
		return context.Cause(ctx)
	}
	return nil
}

// Close is a [Queue.Shutdown] that cancels the handlers at once. It may be called more than once, and always returns nil.
func (q *Queue) Close() error {
	q.close(errClosed)
	return q.Shutdown(context.Background())
}

var errClosed = &pipestream.Error{Code: pipestream.CodeDraining, Reason: "the queue is closed", Err: net.ErrClosed}

// bind returns a context that also ends with the Queue.
func (q *Queue) bind(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(q.closed, func() { cancel(errClosed) })
	return ctx, func(cause error) {
		stop()
		cancel(cause)
	}
}
