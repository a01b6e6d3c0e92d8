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
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// duplicateWindow is short, since a Log's message IDs only chain a pipeline, and each takes the server's memory.
const duplicateWindow = time.Second

// A Log holds records of any size, in one order, that many processes append to
// and follow. A record's number is its sequence in the Log's stream.
type Log struct {
	*Blobs // holds the records that do not fit a message

	stream  jetstream.Stream
	subject string

	// mu guards the fields below.
	mu       sync.Mutex
	followed mark   // the latest record that Follow has delivered
	appended mark   // the latest record that this Log has stored
	verified uint64 // how often the connection had been made again when the marks were last verified
	emptyAt  uint64 // the number of the last record, when the stream was last found without any
	replicas int    // how many servers keep the stream, as last seen
}

// OpenLog returns the log of a kind and name. Unless mustExist is set, it creates
// the log's stream and bucket if need be.
func (b *Broker) OpenLog(ctx context.Context, kind, name string, mustExist bool) (*Log, error) {
	if err := CheckName("the name", name); err != nil {
		return nil, err
	}
	fullName := b.Name(kind, name)
	subject := b.Subject(kind, name)

	if mustExist {
		err := b.SetUp(ctx, func(ctx context.Context) error {
			_, err := b.JS.Stream(ctx, fullName)
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("the stream %s: %w", fullName, err)
		}
	}

	blobs, err := b.Blobs(ctx, fullName, 0)
	if err != nil {
		return nil, err
	}
	stream, err := b.Stream(ctx, jetstream.StreamConfig{
		Name:               fullName,
		Subjects:           []string{subject},
		Duplicates:         duplicateWindow,
		AllowAtomicPublish: b.replicas > 1 && hasAtomicBatches(b.JS.Conn().ConnectedServerVersion()),
	})
	if err != nil {
		return nil, err
	}

	config := stream.CachedInfo().Config
	if config.Retention != jetstream.LimitsPolicy || config.NoAck {
		return nil, fmt.Errorf("the stream %s has to have the retention policy \"limits\", and to acknowledge messages", fullName)
	}
	return &Log{Blobs: blobs, stream: stream, subject: subject, replicas: config.Replicas}, nil
}

// DeleteLog deletes the stream and bucket of a log. It is no error that they are missing.
func (b *Broker) DeleteLog(ctx context.Context, kind, name string) error {
	if err := CheckName("the name", name); err != nil {
		return err
	}
	fullName := b.Name(kind, name)

	// The bucket goes last, so that no record is left without its object.
	for _, stream := range []string{fullName, "OBJ_" + fullName} {
		err := b.SetUp(ctx, func(ctx context.Context) error {
			return b.JS.DeleteStream(ctx, stream)
		})
		if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("the stream %s: %w", stream, err)
		}
	}
	return nil
}

// Append adds a record if after is still the number of the last one, and returns
// the new record's number. If another writer came first, it returns 0.
func (l *Log) Append(ctx context.Context, after uint64, record []byte) (uint64, error) {
	if err := l.verifyIfReconnected(ctx); err != nil {
		return 0, err
	}

	msg := nats.NewMsg(l.subject)
	msg.Header.Set(headerWriteID, rand.Text())
	if size := int64(len(record)); size > l.maxRecord() {
		name := newObjectName(after)
		if err := l.Put(ctx, name, bytes.NewReader(record), size); err != nil {
			return 0, err
		}
		msg.Header.Set(headerObject, name)
	} else {
		msg.Data = record
	}
	return l.store(ctx, msg, after, false)
}

// maxRecord returns the size of the largest record that fits a message of the stream.
func (l *Log) maxRecord() int64 {
	if limit := int64(l.stream.CachedInfo().Config.MaxMsgSize); limit > 0 {
		return min(l.maxData(), limit-headerRoom)
	}
	return l.maxData()
}

// store is Append for a message that has its ID. wasSent says that the message may be stored already.
func (l *Log) store(ctx context.Context, msg *nats.Msg, after uint64, wasSent bool) (uint64, error) {
	number, err := l.swap(ctx, l.stream, msg, after, wasSent, l.expect(after))
	if errors.Is(err, ErrConflict) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	if err := l.noteAppended(ctx, mark{number: number, writeID: msg.Header.Get(headerWriteID)}); err != nil {
		return 0, err
	}
	return number, nil
}

// expect returns the condition that record number after is the last.
func (l *Log) expect(after uint64) jetstream.PublishOpt {
	l.mu.Lock()
	defer l.mu.Unlock()
	if after != 0 && after == l.emptyAt {
		// A subject whose messages have all expired has no last sequence, but its stream has.
		return jetstream.WithExpectLastSequence(after)
	}
	return jetstream.WithExpectLastSequencePerSubject(after)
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

// End returns the number of the last record, or 0 if there is none. A last record that
// has expired still counts if this Log has had it, so that its user can go on from there.
func (l *Log) End(ctx context.Context) (uint64, error) {
	state, err := l.Info(ctx, l.stream, "")
	if err != nil {
		return 0, err
	}
	if state.Msgs > 0 {
		return state.LastSeq, nil
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if state.LastSeq != max(l.followed.number, l.appended.number) {
		return 0, nil
	}
	l.emptyAt = state.LastSeq
	return state.LastSeq, nil
}

// LastRecord returns the number of the last record, and a reader of it. If there is none, the number is 0.
func (l *Log) LastRecord(ctx context.Context) (uint64, io.Reader, error) {
	msg, err := l.Last(ctx, l.stream, l.subject)
	if msg == nil || err != nil {
		return 0, nil, err
	}
	return msg.Sequence, l.Unpack(ctx, msg.Header, msg.Data), nil
}

// Trim drops the records whose numbers are below before, with their objects.
// It only logs a failure, since the next call drops whatever is left.
func (l *Log) Trim(ctx context.Context, before uint64) {
	if l.stream.CachedInfo().Config.DenyPurge {
		return // the operator's own limits bound such a stream
	}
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
