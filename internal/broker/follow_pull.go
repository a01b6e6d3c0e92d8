package broker

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A follower asks for pullMessages at a time, and for at most minPullBytes, or
// minPullMessages of the largest size if that is more.
const (
	pullMessages    = 2048
	minPullBytes    = 4 << 20
	minPullMessages = 4

	// handOverMessages is how many the client library may get ahead of the follower by, beyond that.
	handOverMessages = 8
)

const (
	minHeartbeat = time.Second
	maxHeartbeat = 16 * time.Second
	// A request for messages lasts pullBeats heartbeats, and a pull is quiet after quietBeats without any.
	pullBeats  = 5
	quietBeats = 3

	// releaseTimeout is how long a follower tries to delete a consumer, which would also expire by itself.
	releaseTimeout = 2 * time.Second
)

// A pull is the messages of one consumer.
type pull struct {
	messages chan jetstream.Msg
	faults   chan error // has room for the first
	refusals Refusals
	ticker   *time.Ticker
	stop     func()

	reconnects uint64 // of the connection, when the pull began
	hasPending bool   // the server is known to have more to send
	sawMessage bool   // since the last tick
	isSettled  bool   // since the last message, the stream has been found to have no more
}

// startPull starts a consumer of the records after the last, in place of the one before it.
func (f *follower) startPull(ctx context.Context) (*pull, error) {
	conn := f.log.JS.Conn()
	consumer, err := f.createConsumer(ctx)
	if err != nil {
		return nil, fmt.Errorf("a consumer of %s: %w", f.log.subject, err)
	}
	info := consumer.CachedInfo()
	p := &pull{
		messages:   make(chan jetstream.Msg, handOverMessages),
		faults:     make(chan error, 1),
		refusals:   f.log.Refusals(),
		reconnects: conn.Stats().Reconnects,
		hasPending: info.NumPending > 0,
	}

	stopped := make(chan struct{})
	handOver := func(msg jetstream.Msg) {
		select {
		case p.messages <- msg:
		case <-stopped:
		}
	}
	noteFault := func(_ jetstream.ConsumeContext, err error) {
		select {
		case p.faults <- err:
		default: // the first one ends the pull
		}
	}

	count := min(pullMessages, cmp.Or(info.Config.MaxRequestBatch, pullMessages))
	size := max(minPullBytes, minPullMessages*conn.MaxPayload())
	// Consume holds only what has come, where Messages makes room for all that it asks for.
	consuming, err := consumer.Consume(handOver,
		jetstream.ConsumeErrHandler(noteFault),
		jetstream.PullMaxMessagesWithBytesLimit(count, int(size)),
		jetstream.PullExpiry(pullBeats*f.heartbeat),
		jetstream.PullHeartbeat(f.heartbeat),
	)
	if err != nil {
		return nil, err
	}
	p.ticker = time.NewTicker(quietBeats * f.heartbeat)
	p.stop = func() {
		close(stopped)
		p.ticker.Stop()
		consuming.Stop()
	}
	return p, nil
}

// next waits for a message.
func (f *follower) next(ctx context.Context, p *pull) (jetstream.Msg, error) {
	for {
		var msg jetstream.Msg
		select {
		case msg = <-p.messages:
		default:
			var err error
			if msg, err = f.await(ctx, p); err != nil {
				return nil, err
			}
		}
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if msg != nil {
			p.sawMessage = true
			p.isSettled = false
			return msg, nil
		}
	}
}

// await waits for whatever happens next to a pull. The message is nil if that was only a tick.
func (f *follower) await(ctx context.Context, p *pull) (jetstream.Msg, error) {
	select {
	case msg := <-p.messages:
		return msg, nil
	case <-p.ticker.C:
		return nil, f.checkQuiet(ctx, p)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case err := <-p.faults:
		if errors.Is(err, jetstream.ErrNoHeartbeat) && p.hasPending {
			f.heartbeat = min(2*f.heartbeat, maxHeartbeat)
		}
		refusal := p.refusals.OfPull(f.log.stream.CachedInfo().Config.Name, f.consumer)
		return nil, cmp.Or(refusal, err)
	}
}

// checkQuiet fails if the latest message may have been lost, which no gap would show.
func (f *follower) checkQuiet(ctx context.Context, p *pull) error {
	conn := f.log.JS.Conn()
	if conn.IsClosed() || conn.Stats().Reconnects != p.reconnects {
		return errDeliveryLost
	}
	isQuiet := !p.sawMessage
	p.sawMessage = false
	if !isQuiet || p.isSettled {
		return nil
	}

	state, err := f.log.Info(ctx, f.log.stream, "")
	if err != nil {
		return err
	}
	if state.Msgs > 0 && state.LastSeq > f.last && len(p.messages) == 0 {
		return errDeliveryLost
	}
	p.isSettled = true
	return nil
}

func (f *follower) createConsumer(ctx context.Context) (consumer jetstream.Consumer, err error) {
	inactiveThreshold := taskTimeout
	if limit := f.log.stream.CachedInfo().Config.ConsumerLimits.InactiveThreshold; limit > 0 {
		inactiveThreshold = min(limit, inactiveThreshold)
	}

	err = f.log.Retry(ctx, func(ctx context.Context) error {
		if err := f.release(ctx); err != nil {
			return err
		}
		f.consumer = rand.Text()
		consumer, err = f.log.stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
			Name:              f.consumer,
			DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
			OptStartSeq:       f.last + 1,
			AckPolicy:         jetstream.AckNonePolicy,
			MemoryStorage:     true,
			Replicas:          1,
			InactiveThreshold: inactiveThreshold,
		})
		return err
	})
	return consumer, err
}

// release deletes the follower's consumer, which counts towards the account's limit. It fails only
// while the connection is down: a consumer whose own server is away has to be left to expire.
func (f *follower) release(ctx context.Context) error {
	if f.consumer == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()
	err := f.log.stream.DeleteConsumer(ctx, f.consumer)
	if err != nil && f.log.JS.Conn().IsReconnecting() {
		return err
	}
	f.consumer = ""
	return nil
}
