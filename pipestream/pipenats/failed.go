package pipenats

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// A FailedPart is one that used up its deliveries, as happens if it kills each worker that takes it.
// It is kept for [Options.Retention].
type FailedPart struct {
	// ID is in the reason that its sender was given.
	ID   string
	Time time.Time
	// Entity has no Body.
	Entity *pipestream.Entity
}

// ErrNoSuchPart matches the error for an ID that is not among the failed parts.
var ErrNoSuchPart = errors.New("pipenats: there is no such failed part")

// giveUp keeps the job among the failed parts, and returns the error for its sender.
func (d *delivery) giveUp(ctx context.Context) error {
	fate := "It is kept as the failed part " + d.name
	if err := d.keepAsFailed(ctx); err != nil {
		fate = "It could not be kept: " + err.Error()
	}
	return tooManyDeliveriesError(d.queue.opts.MaxDeliveries, fate)
}

const optionMaxDeliveries option.Name = "pipenats.Options.MaxDeliveries"

// tooManyDeliveriesError returns the error for a part that is given up. fate says what has become of the part.
func tooManyDeliveriesError(limit int, fate string) error {
	return &pipestream.Error{
		Code:   pipestream.CodeInternal,
		Reason: fmt.Sprintf("%d workers were lost with it (%s). %s", limit, optionMaxDeliveries, fate),
	}
}

// keepAsFailed puts the job in the stream of failed parts. It makes a copy, since the job's own object goes with the job.
func (d *delivery) keepAsFailed(ctx context.Context) error {
	q := d.queue
	content := q.spool.NewBuffer()
	defer content.Close()
	if _, err := io.Copy(content, q.blobs.Unpack(ctx, d.msg.Headers(), d.msg.Data())); err != nil {
		return err
	}
	msg, err := q.blobs.Pack(ctx, q.failedSubject(d.name), rand.Text(), content.Reader(), content.Len())
	if err != nil {
		return err
	}

	_, err = q.blobs.Swap(ctx, q.failed, msg, 0)
	if errors.Is(err, broker.ErrConflict) {
		// An earlier delivery has kept the job already.
		q.blobs.Release(ctx, msg.Header)
		return nil
	}
	return err
}

func (q *Queue) failedSubject(id string) string {
	return q.blobs.Subject("failed", id)
}

// Failed yields the failed parts, oldest first. One that cannot be read comes with its ID
// and an error, and the loop may go on. An error without an ID is the last.
func (q *Queue) Failed(ctx context.Context) iter.Seq2[FailedPart, error] {
	return func(yield func(FailedPart, error) bool) {
		var after uint64
		for {
			msg, err := q.nextFailed(ctx, after)
			if errors.Is(err, jetstream.ErrMsgNotFound) {
				return
			}
			if err != nil {
				yield(FailedPart{}, err)
				return
			}
			part, err := q.readFailed(ctx, msg)
			if !yield(part, err) {
				return
			}
			after = msg.Sequence
		}
	}
}

// nextFailed returns the first message of the failed parts whose sequence is above after.
func (q *Queue) nextFailed(ctx context.Context, after uint64) (*jetstream.RawStreamMsg, error) {
	var msg *jetstream.RawStreamMsg
	err := q.blobs.Retry(ctx, func(ctx context.Context) error {
		// Asking by subject passes over the sequences of parts that were dropped.
		var err error
		msg, err = q.failed.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(q.failedSubject("*")))
		return err
	})
	return msg, err
}

// readFailed describes a failed part. Even with an error, the part has its ID and its time.
func (q *Queue) readFailed(ctx context.Context, msg *jetstream.RawStreamMsg) (FailedPart, error) {
	part := FailedPart{ID: strings.TrimPrefix(msg.Subject, q.failedSubject("")), Time: msg.Time}
	j, err := readHead[job](q.blobs.Unpack(ctx, msg.Header, msg.Data))
	if err != nil {
		return part, err
	}
	part.Entity, err = j.entity(nil)
	return part, err
}

// findFailed returns the message of a failed part, or an error that matches ErrNoSuchPart.
func (q *Queue) findFailed(ctx context.Context, id string) (*jetstream.RawStreamMsg, error) {
	errNotFound := fmt.Errorf("%w: %q", ErrNoSuchPart, id)
	// An ID with a wildcard would match some other part.
	if broker.CheckName("", id) != nil {
		return nil, errNotFound
	}
	msg, err := q.blobs.Last(ctx, q.failed, q.failedSubject(id))
	if err != nil {
		return nil, err
	}
	if msg == nil {
		return nil, errNotFound
	}
	return msg, nil
}

// Resend queues a failed part again, copies its result to dst, and returns the result's
// header. After a success it is among the failed no more. Its tree is not revisited.
// If it uses up its deliveries again, it is there twice.
func (q *Queue) Resend(ctx context.Context, dst io.Writer, id string) (pipestream.Header, error) {
	msg, err := q.findFailed(ctx, id)
	if err != nil {
		return pipestream.Header{}, err
	}
	payload := q.spool.NewBuffer()
	defer payload.Close()
	e, err := q.unpackEntity(ctx, msg.Header, msg.Data, payload)
	if err != nil {
		return pipestream.Header{}, err
	}

	if dst == nil {
		dst = io.Discard
	}
	w := pipestream.NewResultWriter(dst)
	if err := q.ServeEntity(ctx, w, e); err != nil {
		return w.Header, err
	}
	err = q.deleteFailed(ctx, msg)
	return w.Header, err
}

// Drop deletes a failed part.
func (q *Queue) Drop(ctx context.Context, id string) error {
	msg, err := q.findFailed(ctx, id)
	if err != nil {
		return err
	}
	return q.deleteFailed(ctx, msg)
}

// deleteFailed removes a failed part's message, and then its object.
func (q *Queue) deleteFailed(ctx context.Context, msg *jetstream.RawStreamMsg) error {
	err := q.blobs.Retry(ctx, func(ctx context.Context) error {
		return q.failed.Purge(ctx, jetstream.WithPurgeSubject(msg.Subject))
	})
	if err != nil {
		return err
	}
	q.blobs.Release(ctx, msg.Header)
	return nil
}
