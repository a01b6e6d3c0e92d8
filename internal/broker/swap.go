package broker

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// ErrConflict says that another writer came first.
var ErrConflict = errors.New("another writer came first")

var errReplicaBehind = errors.New("a replica is behind")

// headerWriteID has a random ID, by which Swap recognises its own message.
const headerWriteID = "Triwire-Write"

// Swap is a compare-and-set. It stores msg if after is still the last sequence on
// msg's subject, where 0 is none, and returns msg's sequence. Otherwise it fails
// with ErrConflict. If an answer is lost, Swap finds out whether its write happened.
func (b *Broker) Swap(ctx context.Context, stream jetstream.Stream, msg *nats.Msg, after uint64, opts ...jetstream.PublishOpt) (uint64, error) {
	msg.Header.Set(headerWriteID, rand.Text())
	opts = append(opts, jetstream.WithExpectLastSequencePerSubject(after))
	return b.swap(ctx, stream, msg, after, false, opts...)
}

// swap is Swap for a message that has its ID, with options that say what it expects.
// wasSent says that the message may be stored already.
func (b *Broker) swap(ctx context.Context, stream jetstream.Stream, msg *nats.Msg, after uint64, wasSent bool, opts ...jetstream.PublishOpt) (uint64, error) {
	opts = append(opts, jetstream.WithRetryAttempts(0))

	var seq uint64
	err := b.Retry(ctx, func(ctx context.Context) error {
		isRepeat := wasSent
		wasSent = true
		ack, err := b.Publish(ctx, stream, msg, opts...)
		if err == nil {
			seq = ack.Sequence
			return nil
		}
		if !isAPIError(err, jetstream.JSErrCodeStreamWrongLastSequence) {
			return err
		}
		if !isRepeat {
			return ErrConflict
		}

		// The write that came first may be an earlier attempt, whose answer was lost.
		seq, err = findOwnWrite(ctx, stream, msg, after)
		return err
	})
	return seq, err
}

// findOwnWrite returns the sequence of the message that follows after on msg's
// subject, if that message is msg. If it is another, the error is ErrConflict.
func findOwnWrite(ctx context.Context, stream jetstream.Stream, msg *nats.Msg, after uint64) (uint64, error) {
	next, err := stream.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(msg.Subject))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		if stream.CachedInfo().Config.AllowDirect {
			// Any replica may have answered, so the question has to be asked again.
			return 0, errReplicaBehind
		}
		return 0, ErrConflict
	}
	if err != nil {
		return 0, err
	}
	if next.Header.Get(headerWriteID) != msg.Header.Get(headerWriteID) {
		return 0, ErrConflict
	}
	return next.Sequence, nil
}

// TTL returns the option with which a message lasts at least until t.
func TTL(t time.Time) jetstream.PublishOpt {
	left := max(time.Until(t), 0)
	// The server counts whole seconds.
	return jetstream.WithMsgTTL(left.Truncate(time.Second) + time.Second)
}
