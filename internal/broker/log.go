package broker

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"
)

// A Log holds records of any size, in one order, that many processes append to
// and follow. A record's number is its sequence in the Log's stream.
type Log struct {
	*Blobs // holds the records that do not fit a message

	stream  jetstream.Stream
	subject string
}

// OpenLog returns the log of a kind and name, and creates its stream and bucket if need be.
func (b *Broker) OpenLog(ctx context.Context, kind, name string) (*Log, error) {
	if err := CheckName("the name", name); err != nil {
		return nil, err
	}
	fullName := b.Name(kind, name)
	subject := b.Subject(kind, name)

	blobs, err := b.Blobs(ctx, fullName, 0)
	if err != nil {
		return nil, err
	}
	stream, err := b.Stream(ctx, jetstream.StreamConfig{Name: fullName, Subjects: []string{subject}})
	if err != nil {
		return nil, err
	}
	return &Log{Blobs: blobs, stream: stream, subject: subject}, nil
}

// Append adds a record if after is still the number of the last one, and returns
// the new record's number. If another writer came first, it returns 0.
func (l *Log) Append(ctx context.Context, after uint64, record []byte) (uint64, error) {
	msg, err := l.Pack(ctx, l.subject, newObjectName(after), bytes.NewReader(record), int64(len(record)))
	if err != nil {
		return 0, err
	}
	number, err := l.Swap(ctx, l.stream, msg, after)
	if errors.Is(err, ErrConflict) {
		return 0, nil
	}
	return number, err
}

// newObjectName names the object of a record that is to follow record number after.
// That number lets Trim find the object, even if the record is never stored.
func newObjectName(after uint64) string {
	return strconv.FormatUint(after, 10) + "-" + rand.Text()
}

// parseObjectName returns the number that newObjectName was given.
func parseObjectName(name string) (after uint64, ok bool) {
	digits, _, _ := strings.Cut(name, "-")
	after, err := strconv.ParseUint(digits, 10, 64)
	return after, err == nil
}

// End returns the number of the last record, or 0 if there is none.
func (l *Log) End(ctx context.Context) (uint64, error) {
	state, err := l.Info(ctx, l.stream, "")
	if err != nil {
		return 0, err
	}
	if state.Msgs == 0 {
		return 0, nil
	}
	return state.LastSeq, nil
}

// Trim drops the records whose numbers are below before, with their objects.
// It only logs a failure, since the next call drops whatever is left.
func (l *Log) Trim(ctx context.Context, before uint64) {
	err := l.trim(ctx, before)
	if err != nil && ctx.Err() == nil {
		l.Log.Warn("jetstream: old records stay for now", "subject", l.subject, "error", err)
	}
}

func (l *Log) trim(ctx context.Context, before uint64) error {
	err := l.SetUp(ctx, func(ctx context.Context) error {
		return l.stream.Purge(ctx, jetstream.WithPurgeSequence(before))
	})
	if err != nil {
		return err
	}

	names, err := l.Names(ctx)
	if err != nil {
		return err
	}
	for _, name := range names {
		// Delete goes on after ctx has ended, so this loop has to stop by itself.
		if err := ctx.Err(); err != nil {
			return err
		}
		if after, ok := parseObjectName(name); ok && after+1 < before {
			l.Delete(ctx, name)
		}
	}
	return nil
}
