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
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/option"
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
	// AckWait is how long a worker may be silent before its parts go to another, and a gateway before
	// workers drop its parts. The default is 15 seconds.
	AckWait time.Duration
	// Retention is how long failed parts are kept, and whatever a crash has left. The default is 7 days.
	Retention time.Duration

	// MaxHandlers is how many parts a call of Work takes at once. The default is 16, or twice the number of CPUs if that is more.
	// Each connection to a gateway keeps as many parts under way as [Queue.Gateway] says, over all workers.
	MaxHandlers int
	// MaxDeliveries is how many workers may be lost with a part, before a worker fails it. The default is 5.
	MaxDeliveries int
	// SpoolDir and MaxSpoolBytes are for a worker's payloads and results, once they are past
	// 32 MiB together. The defaults are the system's temporary folder and 16 GiB.
	SpoolDir      string
	MaxSpoolBytes int64
}

func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.AckWait, 15*time.Second)
	option.Default(&opts.Retention, 7*24*time.Hour)
	option.Default(&opts.MaxHandlers, max(16, 2*runtime.GOMAXPROCS(0)))
	option.Default(&opts.MaxDeliveries, 5)
	option.Default(&opts.MaxSpoolBytes, spool.DefaultDisk)
	return opts
}

// A Queue is one process's end of the work queue. It is safe for concurrent use.
type Queue struct {
	// These are set by Open, and do not change.
	opts      Options
	id        string        // names the Queue as a gateway
	blobs     *broker.Blobs // the broker, with the bucket for large messages
	work      jetstream.Stream
	failed    jetstream.Stream
	consumer  jetstream.Consumer
	claims    *claimStore
	spool     *spool.Store
	listenErr error // why the Queue cannot be a gateway, or nil

	// tickets has the jobs that the Queue awaits as a gateway, under a lock of its own.
	tickets ticketTable
	// lastReply is the subject of the gateway's latest answer to a worker, until the audit takes it.
	lastReply atomic.Pointer[string]
	// silences has the gateways that do not answer the Queue as a worker, under a lock of its own.
	silences silenceTable

	// A Queue ends in two steps. Once draining has ended, workers take no more parts.
	// Once closed has, all that is under way is cancelled. The second implies the first.
	draining      context.Context
	startDraining context.CancelFunc
	closed        context.Context
	markClosed    context.CancelFunc

	// workersMu keeps a call of Work from being added to workers once Shutdown may be
	// waiting for them. No other lock is held with it.
	workersMu sync.Mutex
	workers   sync.WaitGroup // the calls of Work
	auditor   sync.WaitGroup // the goroutine that listen starts
}

var errClosed = &pipestream.Error{Code: pipestream.CodeDraining, Reason: "the queue is closed", Err: net.ErrClosed}

// Open returns the Queue, and creates its streams and buckets if need be. ctx bounds only this call.
func Open(ctx context.Context, js jetstream.JetStream, opts *Options) (*Queue, error) {
	q := newQueue(opts)
	err := q.setUp(ctx, js)
	if err == nil {
		err = q.listen(ctx)
	}
	if err != nil {
		q.markClosed()
		return nil, fmt.Errorf("pipenats: %w", err)
	}
	return q, nil
}

// newQueue returns a Queue that has no broker yet.
func newQueue(opts *Options) *Queue {
	o := opts.withDefaults()
	closed, cancel := context.WithCancelCause(context.Background())
	draining, startDraining := context.WithCancel(closed)
	return &Queue{
		opts:          o,
		id:            rand.Text(),
		spool:         spool.NewStore(o.SpoolDir, spool.DefaultMemory, o.MaxSpoolBytes),
		draining:      draining,
		startDraining: startDraining,
		closed:        closed,
		markClosed:    func() { cancel(errClosed) },
	}
}

// addWorker counts a call of Work in q.workers, and reports false if it is too late for that.
func (q *Queue) addWorker() bool {
	q.workersMu.Lock()
	defer q.workersMu.Unlock()
	if q.draining.Err() != nil {
		return false
	}
	q.workers.Add(1)
	return true
}

// Shutdown has Work take no more parts, waits for those that it has, and closes the
// Queue. If ctx ends first, they go to other workers. Shut down a gateway's Server before this.
func (q *Queue) Shutdown(ctx context.Context) error {
	q.workersMu.Lock()
	q.startDraining()
	q.workersMu.Unlock()

	// The end of ctx cancels the handlers, and so ends the wait for them.
	stop := context.AfterFunc(ctx, q.markClosed)
	q.workers.Wait()
	q.markClosed()
	q.auditor.Wait()

	inTime := stop()
	if !inTime {
		return context.Cause(ctx)
	}
	return nil
}

// Close is a [Queue.Shutdown] that cancels the handlers at once. It may be called more than once, and always returns nil.
func (q *Queue) Close() error {
	q.markClosed()
	return q.Shutdown(context.Background())
}

// untilClosed returns a context that also ends when the Queue is closed, with errClosed as its cause.
func (q *Queue) untilClosed(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(q.closed, func() { cancel(errClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// brokerError returns what an entity fails with after an error of the broker. If ctx has ended, that is the real cause.
func brokerError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return &pipestream.Error{Code: pipestream.CodeInternal, Reason: "the work queue: " + err.Error(), Err: err}
}
