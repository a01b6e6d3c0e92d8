package pipenats

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
)

const (
	// consumerName names the one consumer of the work stream, which all workers share.
	consumerName = "workers"
	// maxWaitingFetches is how many workers can wait for parts at once.
	maxWaitingFetches = 1 << 16
	// duplicateWindow is how long the broker knows a job that is published again because its answer was lost.
	duplicateWindow = 30 * time.Second
	// unlimited turns off a limit of JetStream.
	unlimited = -1
)

// setUp finds the Queue's streams, buckets and consumer, and creates those that are missing.
func (q *Queue) setUp(ctx context.Context, js jetstream.JetStream) error {
	b, err := broker.Open(ctx, js, q.opts.Prefix, q.opts.Replicas, q.opts.Logger)
	if err != nil {
		return err
	}
	q.blobs, err = b.Blobs(ctx, b.Name("parts"), q.opts.Retention)
	if err != nil {
		return err
	}

	q.work, err = b.Stream(ctx, jetstream.StreamConfig{
		Name:       b.Name("work"),
		Subjects:   []string{b.Subject("work", ">")},
		Retention:  jetstream.WorkQueuePolicy,
		MaxAge:     q.opts.Retention,
		Duplicates: min(duplicateWindow, q.opts.Retention),
	})
	if err != nil {
		return err
	}
	q.failed, err = b.Stream(ctx, jetstream.StreamConfig{
		Name:              b.Name("failed"),
		Subjects:          []string{b.Subject("failed", "*")},
		MaxAge:            q.opts.Retention,
		MaxMsgsPerSubject: 1,
	})
	if err != nil {
		return err
	}

	q.claims, err = openClaimStore(ctx, b, q.opts.AckWait)
	if err != nil {
		return err
	}
	err = b.SetUp(ctx, func(ctx context.Context) error {
		var err error
		q.consumer, err = q.findConsumer(ctx)
		return err
	})
	if err != nil {
		return fmt.Errorf("the consumer %s: %w", consumerName, err)
	}
	return nil
}

// findConsumer returns the workers' consumer, which it creates if need be.
func (q *Queue) findConsumer(ctx context.Context) (jetstream.Consumer, error) {
	consumer, err := q.work.Consumer(ctx, consumerName)
	if !errors.Is(err, jetstream.ErrConsumerNotFound) {
		return consumer, err
	}

	consumer, err = q.work.CreateConsumer(ctx, jetstream.ConsumerConfig{
		Durable: consumerName,
		AckWait: q.opts.AckWait,
		// Workers count the deliveries. The broker would stop them without telling the gateway.
		MaxDeliver:    unlimited,
		MaxAckPending: unlimited,
		MaxWaiting:    maxWaitingFetches,
	})
	if errors.Is(err, jetstream.ErrConsumerExists) {
		// Another process was quicker.
		return q.work.Consumer(ctx, consumerName)
	}
	return consumer, err
}
