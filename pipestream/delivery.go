package pipestream

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A delivery takes one leaf of a Pool to one processor after another, until one has the last word on it.
//
// A retry follows an attempt that failed, and is the policy's to allow. A resend follows
// a sending that says nothing of the leaf, and is bounded by Options.MaxResends.
type delivery struct {
	balancer *balancer
	leaf     *part
	header   Header
	payload  *payload
	cancel   context.CancelCauseFunc

	// These belong to whoever holds the mutex while the delivery waits for a place, and otherwise to its goroutine.
	load     *load           // is where it has a place, or nil
	isProbe  bool            // that place is to show whether a member has recovered
	failedAt map[*member]int // counts the attempts that each member has failed
	sendings int
	retries  int
	resends  int

	latest *sending // is guarded by the mutex, and nil before the first
}

// startLocked admits the leaf to its tree, and starts the delivery's goroutine.
func (d *delivery) startLocked() {
	ctx, cancel := context.WithCancelCause(d.balancer.ctx)
	d.cancel = cancel
	d.leaf.transfer = d
	d.leaf.admitLocked()
	d.balancer.tasks.Go(func() { d.run(ctx) })
}

func (d *delivery) withdrawLocked(cause *wire.Error) {
	d.cancel(cause)
}

func (d *delivery) run(ctx context.Context) {
	defer d.payload.close()
	defer d.cancel(nil)

	result, err := d.sendUntilAnswered(ctx)
	if err != nil && ctx.Err() != nil {
		err = exportError(asFault(context.Cause(ctx), wire.Canceled))
	}
	d.balancer.update(func() {
		d.leavePlaceLocked()
		d.leaf.setOutcomeLocked(err, result)
		d.leaf.finishLocked()
	})
}

// leavePlaceLocked frees the delivery's place at a processor, if it has one.
func (d *delivery) leavePlaceLocked() {
	if d.load != nil {
		d.load.parts--
		d.load = nil
	}
}

func (d *delivery) sendUntilAnswered(ctx context.Context) (*answer, error) {
	for {
		s := d.newSending()
		result := s.run(ctx)
		if s.failure == nil {
			return result, s.err
		}

		var err error
		switch {
		case ctx.Err() != nil:
			err = s.failure
		case s.interrupted():
			err = d.prepareResend(s)
		case s.allowsRetry(s.failure):
			err = d.prepareRetry(ctx, s)
		case s.wasted:
			err = d.prepareResend(s)
		default:
			err = s.failure
		}
		if err != nil {
			return nil, err
		}
		if err := d.balancer.move(ctx, d); err != nil {
			return nil, err
		}
	}
}

// prepareResend reports that the leaf is sent again after s, or returns why it is not.
func (d *delivery) prepareResend(s *sending) error {
	b := d.balancer
	// Only a processor that had the leaf may have died of it.
	if s.announced && !s.refused {
		d.resends++
	}
	if d.resends > b.opts.MaxResends {
		s.failure.Reason = fmt.Sprintf("it has lost %d processors (Options.MaxResends), and the last so: %s", d.resends, s.failure.Reason)
		return s.failure
	}
	if !s.announced {
		return nil
	}

	d.log("pipestream: a part is sent again", s.failure)
	change := StatusChange{ID: s.failure.Entity, Status: StatusRetrying, Header: d.header, Cause: s.failure}
	change.name(subjectOfPart(d.leaf))
	if queued := b.statuses.push(change); !queued {
		b.update(func() { b.past.DroppedStatuses++ })
	}
	return nil
}

// prepareRetry reports the retry that follows s, and waits until it is due. The delivery keeps
// its place meanwhile, since the places are what bounds the payloads that the Pool holds.
func (d *delivery) prepareRetry(ctx context.Context, s *sending) error {
	b := d.balancer
	wait := s.policy.retryPlan().Wait(d.retries)
	d.retries++
	b.update(func() { b.past.Retries++ })
	d.log("pipestream: attempt failed, and is retried", s.failure, slog.Int("attempt", d.retries), slog.Duration("wait", wait))

	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// log warns of a sending that failed, and names the leaf.
func (d *delivery) log(message string, failure *Error, more ...slog.Attr) {
	attrs := subjectOfPart(d.leaf).attrs()
	if at := Place(d.leaf.place(nil)); len(at.Index) > 0 {
		attrs = append(attrs, slog.String("place", at.String()))
	}
	attrs = append(attrs, more...)
	attrs = append(attrs, slog.String("uri", failure.Processor), slog.Any("error", failure))
	d.balancer.opts.Logger.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
}

// policyAt returns the leaf's resolved policy, with the retries that both ends of l allow.
func (d *delivery) policyAt(l *load) Policy {
	maxRetries := math.MaxInt
	if l.revised {
		maxRetries = l.conn.peerMaxRetries
	}
	return d.header.Policy.resolved(maxRetries)
}

// lostWith reports whether a leaf failed because its connection did, and not by its processor's verdict.
func lostWith(conn *Conn, failure *Error) bool {
	isVerdict := failure.Status != 0 || failure.Code == CodeHandlerFailed || errors.Is(failure, ErrPermanent)
	return conn.engine.ctx.Err() != nil && !isVerdict
}
