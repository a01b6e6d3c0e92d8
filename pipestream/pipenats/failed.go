package pipenats

import (
	"cmp"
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

// giveUp keeps the job among the failed, and returns the error for its sender.
func (d *delivery) giveUp(ctx context.Context) error {
	fate := "It is kept as the failed part " + d.name
	if err := d.keep(ctx); err != nil {
		fate = "It could not be kept: " + err.Error()
	}
	return &pipestream.Error{
		Code: pipestream.CodeInternal, Reason: fmt.Sprintf("%d workers were lost with it (pipenats.Options.MaxDeliveries). %s", d.opts.MaxDeliveries, fate),
	}
}

// keep makes a copy, since the job's own object goes with the job.
func (d *delivery) keep(ctx context.Context) error {
	whole := d.spool.NewBuffer()
	defer whole.Close()
	if _, err := io.Copy(whole, d.blobs.Unpack(ctx, d.msg.Headers(), d.msg.Data())); err != nil {
		return err
	}
	msg, err := d.blobs.Pack(ctx, d.blobs.Subject("failed", d.name), rand.Text(), whole.Reader(), whole.Len())
	if err != nil {
		return err
	}
	if _, err = d.blobs.Swap(ctx, d.failed, msg, 0); errors.Is(err, broker.ErrConflict) { // an earlier delivery kept it
		d.blobs.Release(ctx, msg.Header)
		return nil
	}
	return err
}

// Failed yields the failed parts, oldest first. One that cannot be read comes with its ID
// and an error, and the loop may go on. An error without an ID is the last.
func (q *Queue) Failed(ctx context.Context) iter.Seq2[FailedPart, error] {
	return func(yield func(FailedPart, error) bool) {
		prefix := q.blobs.Subject("failed", "")
		for msg := new(jetstream.RawStreamMsg); ; {
			from := msg.Sequence + 1
			err := q.blobs.Retry(ctx, func(ctx context.Context) (err error) {
				msg, err = q.failed.GetMsg(ctx, from, jetstream.WithGetMsgSubject(prefix+"*"))
				return err
			})
			if err != nil {
				if !errors.Is(err, jetstream.ErrMsgNotFound) {
					yield(FailedPart{}, err)
				}
				return
			}
			part := FailedPart{ID: strings.TrimPrefix(msg.Subject, prefix), Time: msg.Time}
			j, err := readHead[job](q.blobs.Unpack(ctx, msg.Header, msg.Data))
			if err == nil {
				part.Entity, err = j.entity(nil)
			}
			if !yield(part, err) {
				return
			}
		}
	}
}

func (q *Queue) failedPart(ctx context.Context, id string) (msg *jetstream.RawStreamMsg, err error) {
	if broker.CheckName("", id) == nil {
		msg, err = q.blobs.Last(ctx, q.failed, q.blobs.Subject("failed", id))
	}
	if msg == nil && err == nil {
		err = fmt.Errorf("%w: %q", ErrNoSuchPart, id)
	}
	return msg, err
}

// Resend queues a failed part again, copies its result to dst, and returns the result's
// header. After a success it is among the failed no more. Its tree is not revisited.
// If it uses up its deliveries again, it is there twice.
func (q *Queue) Resend(ctx context.Context, dst io.Writer, id string) (pipestream.Header, error) {
	msg, err := q.failedPart(ctx, id)
	if err != nil {
		return pipestream.Header{}, err
	}
	payload, w := q.spool.NewBuffer(), pipestream.NewResultWriter(cmp.Or(dst, io.Discard))
	defer payload.Close()
	e, err := q.load(ctx, msg.Header, msg.Data, payload)
	if err == nil {
		err = q.ServeEntity(ctx, w, e)
	}
	if err == nil {
		err = q.drop(ctx, msg)
	}
	return w.Header, err
}

// Drop deletes a failed part.
func (q *Queue) Drop(ctx context.Context, id string) error {
	msg, err := q.failedPart(ctx, id)
	if err != nil {
		return err
	}
	return q.drop(ctx, msg)
}

func (q *Queue) drop(ctx context.Context, msg *jetstream.RawStreamMsg) error {
	err := q.blobs.Retry(ctx, func(ctx context.Context) error { return q.failed.Purge(ctx, jetstream.WithPurgeSubject(msg.Subject)) })
	if err == nil {
		q.blobs.Release(ctx, msg.Header)
	}
	return err
}
