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

// fetchWait is how long one request for parts stays open. It is not cut short, or a part on its way would be lost until AckWait.
const fetchWait = time.Second

// Work runs h for parts from the queue, and takes no more than it can start. It returns nil
// after [Queue.Shutdown], or once ctx has ended, which gives the parts that it has to other workers.
//
// Each payload is verified and whole. The Entity has no Conn, and its Peer no TLS state. A
// Yield with Until keeps its place meanwhile, since a channel cannot leave the process.
func (q *Queue) Work(ctx context.Context, h pipestream.Handler) (err error) {
	if h == nil { // it would fail parts that other workers could do
		return errors.New("pipenats: Work needs a Handler")
	}
	if q.locked(func() {
		if err = q.draining.Err(); err == nil {
			q.workers.Add(1)
		}
	}); err != nil {
		return errClosed
	}
	defer q.workers.Done()
	ctx, cancel := q.bind(ctx)
	defer cancel(nil)
	var running sync.WaitGroup
	defer running.Wait()

	slots := make(chan struct{}, q.opts.MaxHandlers)
	loop := redial.Loop{MinWait: 10 * time.Millisecond, MaxWait: time.Second}
	err = loop.Run(ctx, func() (redial.Outcome, error) {
		progress := redial.Failed
		for q.awaitSlot(ctx, slots) {
			batch, err := q.consumer.Fetch(cap(slots)-len(slots), jetstream.FetchMaxWait(fetchWait))
			if err == nil {
				for msg := range batch.Messages() {
					slots <- struct{}{}
					running.Go(func() {
						defer func() { <-slots }()
						q.deliver(ctx, h, msg)
					})
				}
				err = batch.Error()
			}
			if err != nil {
				if lasting := q.checkConsumer(ctx, err); lasting != nil {
					return redial.Refused, lasting
				}
				return progress, err
			}
			progress = redial.Progressed
		}
		return progress, nil
	})
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("pipenats: %w", err)
	}
	return nil
}

// awaitSlot reports false if the worker is to stop. It takes none, and nobody else can.
func (q *Queue) awaitSlot(ctx context.Context, slots chan struct{}) bool {
	select {
	case slots <- struct{}{}:
		<-slots
	case <-ctx.Done():
	case <-q.draining.Done():
	}
	return ctx.Err() == nil && q.draining.Err() == nil
}

// checkConsumer returns an error if waiting cannot mend that of a fetch.
func (q *Queue) checkConsumer(ctx context.Context, err error) error {
	if errors.Is(err, nats.ErrConnectionClosed) || errors.Is(err, jetstream.ErrConnectionClosed) {
		return err
	}
	if q.blobs.JS.Conn().IsConnected() {
		ctx, cancel := context.WithTimeout(ctx, fetchWait)
		defer cancel()
		if _, err := q.work.Consumer(ctx, q.consumer.CachedInfo().Name); errors.Is(err, jetstream.ErrConsumerNotFound) || errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("the queue has been deleted: %w", err)
		}
	}
	return nil
}
