package pipenats

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/redial"
	"github.com/triwire/triwire/pipestream"
)

const (
	// fetchWait is how long one request for parts stays open. The request is never
	// cut short, or a part on its way would be lost until AckWait.
	fetchWait = time.Second

	// These bound the pause after a fetch that failed.
	minFetchPause = 10 * time.Millisecond
	maxFetchPause = time.Second
)

var errMayNotAsk = errors.New("pipenats: the worker may not reach gateways")

// Work runs h for parts from the queue, and takes no more than it can start. It returns nil
// after [Queue.Shutdown], or once ctx has ended, which gives the parts that it has to other workers.
// It fails if the queue is deleted, or if the broker refuses something that each part needs.
//
// Each payload is verified and whole. The Entity has no Conn, and its Peer no TLS state. A
// Yield with Until keeps its place meanwhile, since a channel cannot leave the process.
func (q *Queue) Work(ctx context.Context, h pipestream.Handler) error {
	if h == nil {
		// Such a worker would fail parts that others could do.
		return errors.New("pipenats: Work needs a Handler")
	}
	if !q.addWorker() {
		return errClosed
	}
	defer q.workers.Done()
	ctx, cancel := q.untilClosed(ctx)
	defer cancel()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)

	w := &worker{
		queue:    q,
		handler:  h,
		abort:    abort,
		slots:    make(chan struct{}, q.opts.MaxHandlers),
		limits:   q.consumer.CachedInfo().Config,
		refusals: q.blobs.Refusals(),
	}
	defer w.deliveries.Wait()
	loop := redial.Loop{MinWait: minFetchPause, MaxWait: maxFetchPause}
	err := loop.Run(ctx, func() (redial.Outcome, error) {
		return w.fetchLoop(ctx)
	})
	if cause := context.Cause(ctx); errors.Is(cause, errMayNotAsk) {
		return cause
	}
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("pipenats: %w", q.blobs.Explain(err))
	}
	return nil
}

// A worker is one call of Work. That call's goroutine fetches jobs, and each
// delivery runs on a goroutine of its own.
type worker struct {
	queue   *Queue
	handler pipestream.Handler
	abort   context.CancelCauseFunc // ends the call of Work

	// Only the fetching goroutine uses these.
	limits   jetstream.ConsumerConfig // as the broker last gave it
	refusals broker.Refusals          // since the latest fetch
	failing  bool                     // the latest fetch has failed

	// slots has a token for each delivery under way. Only the fetching goroutine
	// puts one in, so a slot that it finds free stays free.
	slots      chan struct{}
	deliveries sync.WaitGroup
}

// fetchLoop starts deliveries until a fetch fails. It returns no error once the worker is to stop.
func (w *worker) fetchLoop(ctx context.Context) (redial.Outcome, error) {
	progress := redial.Failed
	for w.awaitFreeSlot(ctx) {
		if err := w.fetch(ctx); err != nil {
			if permanent := w.permanentError(ctx, err); permanent != nil {
				return redial.Refused, permanent
			}
			if !w.failing {
				w.queue.blobs.Log.Info("pipenats: waiting to fetch parts", "error", err)
			}
			w.failing = true
			return progress, err
		}
		w.failing = false
		progress = redial.Progressed
	}
	return progress, nil
}

// awaitFreeSlot waits until a slot is free, and leaves it so. It reports false if the worker is to stop.
func (w *worker) awaitFreeSlot(ctx context.Context) bool {
	draining := w.queue.draining
	select {
	case w.slots <- struct{}{}:
		<-w.slots
		return ctx.Err() == nil && draining.Err() == nil
	case <-ctx.Done():
		return false
	case <-draining.Done():
		return false
	}
}

// fetch asks for as many jobs as there are free slots, and starts each as it comes.
func (w *worker) fetch(ctx context.Context) error {
	free := cap(w.slots) - len(w.slots)
	size := atMost(free, w.limits.MaxRequestBatch)
	wait := atMost(fetchWait, w.limits.MaxRequestExpires)
	batch, err := w.queue.consumer.Fetch(size, jetstream.FetchMaxWait(wait))
	if err != nil {
		return err
	}
	for msg := range batch.Messages() {
		w.slots <- struct{}{}
		w.deliveries.Go(func() {
			defer func() { <-w.slots }()
			err := newDelivery(w.queue, w.handler, msg).run(ctx)
			if errors.Is(err, nats.ErrPermissionViolation) {
				w.abort(fmt.Errorf("%w: %w", errMayNotAsk, err))
			}
		})
	}

	// A fetch that is not permitted ends like one that found nothing.
	refusals := w.refusals
	w.refusals = w.queue.blobs.Refusals()
	if err := refusals.OfPull(w.queue.blobs.Name("work"), consumerName); err != nil {
		return err
	}
	return batch.Error()
}

// atMost applies a limit of JetStream, where 0 is none.
func atMost[T int | time.Duration](value, limit T) T {
	if limit > 0 {
		return min(value, limit)
	}
	return value
}

// permanentError returns the reason why no fetch will succeed after fetchErr, or nil if waiting may help.
// It also reads the consumer's limits again, since an operator may have lowered them.
func (w *worker) permanentError(ctx context.Context, fetchErr error) error {
	q := w.queue
	isClosed := errors.Is(fetchErr, nats.ErrConnectionClosed) || errors.Is(fetchErr, jetstream.ErrConnectionClosed)
	if isClosed || broker.IsRefusal(fetchErr) {
		return fetchErr
	}
	if !q.blobs.JS.Conn().IsConnected() {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, fetchWait)
	defer cancel()
	consumer, err := q.work.Consumer(ctx, consumerName)
	if errors.Is(err, jetstream.ErrConsumerNotFound) || errors.Is(err, jetstream.ErrStreamNotFound) {
		return fmt.Errorf("the queue has been deleted: %w", err)
	}
	if err == nil {
		w.limits = consumer.CachedInfo().Config
	}
	return nil
}
