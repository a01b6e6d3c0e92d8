package broker

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/redial"
)

// A follower fetches ahead by minPullBytes, or by minPullMessages of the largest size if that is more.
const (
	minPullBytes    = 4 << 20
	minPullMessages = 4
)

var errDeliveryLost = errors.New("a delivery was lost")

// Follow calls each with every record from the oldest on, except those that are
// trimmed before Follow gets to them. It waits out an outage, and returns when
// each fails, ctx ends, or the log cannot be read any more.
// each runs on the caller's goroutine, so the caller has to guard it.
func (l *Log) Follow(ctx context.Context, each func(number uint64, record []byte) error) error {
	f := &follower{log: l, each: each}
	loop := redial.Loop{MinWait: 50 * time.Millisecond, MaxWait: time.Second}
	return loop.Run(ctx, func() (redial.Outcome, error) {
		return f.attempt(ctx)
	})
}

// A follower is the state of one call of Follow, which outlasts its consumers.
type follower struct {
	log  *Log
	each func(number uint64, record []byte) error

	last       uint64 // the number of the latest record that was delivered or skipped
	eachFailed bool
}

// attempt follows the log through one consumer, and says whether another is worth making.
func (f *follower) attempt(ctx context.Context) (redial.Outcome, error) {
	lastBefore := f.last
	err := f.consume(ctx)

	unreadable := f.log.JS.Conn().IsClosed() ||
		errors.Is(err, jetstream.ErrStreamNotFound) ||
		errors.Is(err, jetstream.ErrDigestMismatch)
	switch {
	case f.eachFailed || unreadable:
		return redial.Refused, err
	case ctx.Err() != nil:
		return redial.Failed, context.Cause(ctx)
	case f.last != lastBefore:
		return redial.Progressed, err
	}
	return redial.Failed, err
}

// consume makes a consumer, and delivers its records until something fails. It never returns nil.
func (f *follower) consume(ctx context.Context) error {
	messages, err := f.log.messagesAfter(ctx, f.last)
	if err != nil {
		return err
	}
	defer messages.Stop()

	// The consumer takes no acks, so only a gap in its own sequence shows a lost message.
	for expected := uint64(1); ; expected++ {
		msg, err := messages.Next(jetstream.NextContext(ctx))
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if err != nil || meta.Sequence.Consumer != expected {
			return errDeliveryLost
		}
		if err := f.deliver(ctx, meta.Sequence.Stream, msg); err != nil {
			return err
		}
		f.last = meta.Sequence.Stream
	}
}

// deliver gives the record in msg to each, unless the record's object has been trimmed.
func (f *follower) deliver(ctx context.Context, number uint64, msg jetstream.Msg) error {
	record, err := io.ReadAll(f.log.Unpack(ctx, msg.Headers(), msg.Data()))
	if errors.Is(err, ErrMissing) {
		return nil
	}
	if err != nil {
		return err
	}

	err = f.each(number, record)
	f.eachFailed = err != nil
	return err
}

// messagesAfter starts a short-lived consumer of the records whose numbers are above after.
func (l *Log) messagesAfter(ctx context.Context, after uint64) (jetstream.MessagesContext, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	consumer, err := l.stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
		Name:              rand.Text(),
		DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
		OptStartSeq:       after + 1,
		AckPolicy:         jetstream.AckNonePolicy,
		MemoryStorage:     true,
		Replicas:          1,
		InactiveThreshold: taskTimeout,
	})
	if err != nil {
		return nil, err
	}

	pullBytes := max(minPullBytes, minPullMessages*l.JS.Conn().MaxPayload())
	return consumer.Messages(
		jetstream.PullMaxBytes(int(pullBytes)),
		jetstream.PullExpiry(attemptTimeout),
		jetstream.PullHeartbeat(time.Second),
	)
}
