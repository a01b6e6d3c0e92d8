package broker

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
)

// A Log is records of any size, in one order, that many processes append to and follow.
type Log struct {
	*Blobs
	stream  jetstream.Stream
	subject string
}

// OpenLog returns the log of a kind and name, and creates its stream and bucket if need be.
func (b *Broker) OpenLog(ctx context.Context, kind, name string) (*Log, error) {
	if err := CheckName("the name", name); err != nil {
		return nil, err
	}
	blobs, err := b.Blobs(ctx, b.Name(kind, name), 0)
	if err != nil {
		return nil, err
	}
	l := &Log{Blobs: blobs, subject: b.Subject(kind, name)}
	l.stream, err = b.Stream(ctx, jetstream.StreamConfig{Name: b.Name(kind, name), Subjects: []string{l.subject}})
	return l, err
}

// Append adds a record if the last is still after, and returns its number. Otherwise it returns 0.
func (l *Log) Append(ctx context.Context, after uint64, record []byte) (uint64, error) {
	// The name lets Trim find the object, even if the record is never stored.
	msg, err := l.Pack(ctx, l.subject, fmt.Sprint(after, "-", rand.Text()), bytes.NewReader(record), int64(len(record)))
	if err != nil {
		return 0, err
	}
	number, err := l.Swap(ctx, l.stream, msg, after)
	if errors.Is(err, ErrConflict) {
		return 0, nil
	}
	return number, err
}

// End returns the number of the last record, or 0.
func (l *Log) End(ctx context.Context) (uint64, error) {
	state, err := l.Info(ctx, l.stream, "")
	if state.Msgs == 0 {
		return 0, err
	}
	return state.LastSeq, err
}

// Trim drops the records before one. What it cannot, the next call does.
func (l *Log) Trim(ctx context.Context, before uint64) {
	err := l.SetUp(ctx, func(ctx context.Context) error { return l.stream.Purge(ctx, jetstream.WithPurgeSequence(before)) })
	var names []string
	if err == nil {
		names, err = l.Names(ctx)
	}
	if err != nil && ctx.Err() == nil {
		l.Log.Warn("jetstream: old records stay for now", "subject", l.subject, "error", err)
	}
	for _, name := range names {
		text, _, _ := strings.Cut(name, "-")
		if after, err := strconv.ParseUint(text, 10, 64); err == nil && after+1 < before && ctx.Err() == nil {
			l.Delete(ctx, name)
		}
	}
}

// Follow calls each with every record from the oldest on, less those that are trimmed
// before it gets to them, until that fails or ctx ends. It waits out an outage.
func (l *Log) Follow(ctx context.Context, each func(number uint64, record []byte) error) error {
	var last uint64
	var refusal error
	for waits := (backoff.Backoff{Min: 50 * time.Millisecond, Max: time.Second}); ; {
		err := l.consume(ctx, last, func(number uint64, record []byte) error {
			if waits.Reset(); record != nil {
				refusal = each(number, record)
			}
			last = number
			return refusal
		})
		if refusal != nil || l.JS.Conn().IsClosed() || errors.Is(err, jetstream.ErrStreamNotFound) || errors.Is(err, jetstream.ErrDigestMismatch) {
			return err
		}
		if err := waits.Wait(ctx); err != nil {
			return err
		}
	}
}

// consume gives a nil record for one whose object has been trimmed.
func (l *Log) consume(ctx context.Context, after uint64, each func(uint64, []byte) error) error {
	config := jetstream.ConsumerConfig{
		Name: rand.Text(), DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: after + 1,
		AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: patience,
	}
	attempt, cancel := context.WithTimeout(ctx, attemptTime)
	defer cancel()
	consumer, err := l.stream.CreateConsumer(attempt, config)
	if err != nil {
		return err
	}
	messages, err := consumer.Messages(jetstream.PullMaxBytes(int(max(4<<20, 4*l.JS.Conn().MaxPayload()))),
		jetstream.PullExpiry(attemptTime), jetstream.PullHeartbeat(time.Second))
	if err != nil {
		return err
	}
	defer messages.Stop()
	for delivered := uint64(1); ; delivered++ {
		msg, err := messages.Next(jetstream.NextContext(ctx))
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if err != nil || meta.Sequence.Consumer != delivered {
			return errors.New("a delivery was lost")
		}
		record, err := io.ReadAll(l.Unpack(ctx, msg.Headers(), msg.Data()))
		if errors.Is(err, ErrMissing) {
			record, err = nil, nil
		}
		if err == nil {
			err = each(meta.Sequence.Stream, record)
		}
		if err != nil {
			return err
		}
	}
}
