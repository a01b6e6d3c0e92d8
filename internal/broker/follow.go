package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/redial"
)

// refusalPatience is how long a follower that has worked puts up with refusals. An outage
// can bring some about, as when a consumer that it has left behind fills the account's limit.
const refusalPatience = 2 * taskTimeout

var (
	errDeliveryLost = errors.New("a delivery was lost")
	errEndLost      = errors.New("the last record cannot be read")
)

// Follow calls each with every record from the oldest on, except those that are
// trimmed before Follow gets to them. It waits out an outage, and returns when
// each fails, ctx ends, or the log cannot be read any more, as with ErrRolledBack.
// each runs on the caller's goroutine, so the caller has to guard it.
func (l *Log) Follow(ctx context.Context, each func(number uint64, record []byte) error) error {
	f := &follower{log: l, each: each, heartbeat: minHeartbeat}
	defer func() {
		if l.JS.Conn().IsConnected() {
			_ = f.release(context.WithoutCancel(ctx)) // what is left expires
		}
	}()

	loop := redial.Loop{MinWait: 50 * time.Millisecond, MaxWait: time.Second}
	return loop.Run(ctx, func() (redial.Outcome, error) {
		return f.attempt(ctx)
	})
}

// A follower is the state of one call of Follow, which outlasts its consumers.
type follower struct {
	log  *Log
	each func(number uint64, record []byte) error

	consumer   string        // the name of the consumer that the server may have, or ""
	heartbeat  time.Duration // grows on a link that is too slow to bring a record in two of them
	last       uint64        // the number of the latest record that was delivered or skipped
	workedAt   time.Time     // when the latest attempt that was not refused ended, once there has been a record
	eachFailed bool
}

// attempt follows the log through one consumer, and says whether another is worth making.
func (f *follower) attempt(ctx context.Context) (redial.Outcome, error) {
	lastBefore := f.last
	err := f.consume(ctx)

	progressed := f.last != lastBefore
	refused := f.log.isPermanent(err)
	if progressed || !refused && f.last != 0 {
		f.workedAt = time.Now()
	}
	unreadable := f.log.isLost(err) || errors.Is(err, errEndLost) || errors.Is(err, jetstream.ErrDigestMismatch)
	switch {
	case f.eachFailed:
		return redial.Refused, err
	case ctx.Err() != nil:
		return redial.Failed, context.Cause(ctx)
	case unreadable || IsRefusal(err) || refused && time.Since(f.workedAt) > refusalPatience:
		return redial.Refused, err
	case progressed:
		return redial.Progressed, err
	}
	return redial.Failed, err
}

// consume makes a consumer, and delivers its records until something fails. It never returns nil.
func (f *follower) consume(ctx context.Context) error {
	p, err := f.startPull(ctx)
	if err != nil {
		return err
	}
	defer p.stop()

	// The consumer comes first, so that the stream cannot go back unnoticed between the two.
	if f.last != 0 {
		if _, err := f.log.verify(ctx); err != nil {
			return err
		}
	}

	// The consumer takes no acks, so only a gap in its own sequence shows a lost message.
	for expected := uint64(1); ; expected++ {
		msg, err := f.next(ctx, p)
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if err != nil || meta.Sequence.Consumer != expected {
			return errDeliveryLost
		}
		if err := f.log.verifyIfReconnected(ctx); err != nil {
			return err
		}
		if err := f.deliver(ctx, meta.Sequence.Stream, msg); err != nil {
			return err
		}

		p.hasPending = meta.NumPending > 0
		f.last = meta.Sequence.Stream
		f.log.mu.Lock()
		f.log.followed = mark{number: f.last, writeID: msg.Headers().Get(headerWriteID), stored: meta.Timestamp}
		f.log.mu.Unlock()
	}
}

// deliver gives the record in msg to each, unless the record's object is gone.
func (f *follower) deliver(ctx context.Context, number uint64, msg jetstream.Msg) error {
	record := msg.Data()
	if name := msg.Headers().Get(headerObject); name != "" {
		var err error
		record, err = io.ReadAll(f.log.Open(ctx, name))
		if errors.Is(err, ErrMissing) {
			return f.skip(ctx, number)
		}
		if err != nil {
			return err
		}
	}

	err := f.each(number, record)
	f.eachFailed = err != nil
	return err
}

// skip passes over a record whose object is gone. It fails for the last one, for which a caller would wait for ever.
func (f *follower) skip(ctx context.Context, number uint64) error {
	end, err := f.log.End(ctx)
	if err == nil && end == number {
		return fmt.Errorf("%w: %w", errEndLost, ErrMissing)
	}
	return err
}
