package pipenats

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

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

// Work runs h for parts from the queue, and takes no more than it can start. It returns nil
// after [Queue.Shutdown], or once ctx has ended, which gives the parts that it has to other workers.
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

	w := &worker{queue: q, handler: h, slots: make(chan struct{}, q.opts.MaxHandlers)}
	defer w.deliveries.Wait()
	loop := redial.Loop{MinWait: minFetchPause, MaxWait: maxFetchPause}
	err := loop.Run(ctx, func() (redial.Outcome, error) {
		return w.fetchLoop(ctx)
	})
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("pipenats: %w", err)
	}
	return nil
}

// A worker is one call of Work. That call's goroutine fetches jobs, and each
// delivery runs on a goroutine of its own.
type worker struct {
	queue   *Queue
	handler pipestream.Handler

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
			if permanent := w.queue.permanentError(ctx, err); permanent != nil {
				return redial.Refused, permanent
			}
			return progress, err
		}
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
	batch, err := w.queue.consumer.Fetch(free, jetstream.FetchMaxWait(fetchWait))
	if err != nil {
		return err
	}
	for msg := range batch.Messages() {
		w.slots <- struct{}{}
		w.deliveries.Go(func() {
			defer func() { <-w.slots }()
			newDelivery(w.queue, w.handler, msg).run(ctx)
		})
	}
	return batch.Error()
}

// permanentError returns the reason why no fetch will succeed after fetchErr, or nil if waiting may help.
func (q *Queue) permanentError(ctx context.Context, fetchErr error) error {
	if errors.Is(fetchErr, nats.ErrConnectionClosed) || errors.Is(fetchErr, jetstream.ErrConnectionClosed) {
		return fetchErr
	}
	if !q.blobs.JS.Conn().IsConnected() {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, fetchWait)
	defer cancel()
	_, err := q.work.Consumer(ctx, consumerName)
	if errors.Is(err, jetstream.ErrConsumerNotFound) || errors.Is(err, jetstream.ErrStreamNotFound) {
		return fmt.Errorf("the queue has been deleted: %w", err)
	}
	return nil
}
