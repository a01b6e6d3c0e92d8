package broker

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// These headers make messages an atomic batch.
const (
	headerBatchID       = "Nats-Batch-Id"
	headerBatchSequence = "Nats-Batch-Sequence"
	headerBatchCommit   = "Nats-Batch-Commit"
)

// hasAtomicBatches reports whether a server's version is 2.12 or later.
func hasAtomicBatches(version string) bool {
	var major, minor int
	_, err := fmt.Sscanf(version, "%d.%d", &major, &minor)
	return err == nil && (major > 2 || major == 2 && minor >= 12)
}

// AppendAll is Append for records that are to follow one another, in one round trip where the stream
// allows that. It returns the numbers of the first so many, which it has stored. Unless there is an
// error, another writer came before the next, and none of the rest will ever be stored.
func (l *Log) AppendAll(ctx context.Context, after uint64, records [][]byte) ([]uint64, error) {
	if err := l.verifyIfReconnected(ctx); err != nil {
		return nil, err
	}
	link := l.linker(records)
	if link == nil {
		return appendEach(after, len(records), func(i int, after uint64) (uint64, error) {
			return l.Append(ctx, after, records[i])
		})
	}

	batch := rand.Text()
	newMessage := func(i int) *nats.Msg {
		header := nats.Header{headerWriteID: {writeID(batch, i)}}
		return &nats.Msg{Subject: l.subject, Header: header, Data: records[i]}
	}
	err := l.sendAll(ctx, len(records), func(i int) *nats.Msg {
		msg := newMessage(i)
		link(msg.Header, batch, i, after)
		return msg
	})
	if err != nil {
		// Any first part may be stored. Sending each record again, alone, finds that out and stores the rest.
		return appendEach(after, len(records), func(i int, after uint64) (uint64, error) {
			return l.store(ctx, newMessage(i), after, true)
		})
	}

	last := mark{number: after + uint64(len(records)), writeID: writeID(batch, len(records)-1)}
	if err := l.noteAppended(ctx, last); err != nil {
		return nil, err
	}
	return appendEach(after, len(records), func(_ int, after uint64) (uint64, error) {
		return after + 1, nil
	})
}

func writeID(batch string, i int) string { return batch + strconv.Itoa(i) }

// appendEach calls add for each of count records, with the number of the one before, until one is not stored.
func appendEach(after uint64, count int, add func(i int, after uint64) (uint64, error)) ([]uint64, error) {
	numbers := make([]uint64, 0, count)
	for i := range count {
		number, err := add(i, after)
		if number == 0 || err != nil {
			return numbers, err
		}
		numbers = append(numbers, number)
		after = number
	}
	return numbers, nil
}

// A linker adds the headers with which message i of a batch is stored only right after
// the one before it, and the first only right after record number after.
type linker func(header nats.Header, batch string, i int, after uint64)

// linker returns the way to send records together, or nil if they have to go one by one.
func (l *Log) linker(records [][]byte) linker {
	maxRecord := l.maxRecord()
	needsObject := func(record []byte) bool { return int64(len(record)) > maxRecord }
	if len(records) < 2 || slices.ContainsFunc(records, needsObject) {
		return nil
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.replicas <= 1 {
		return linkByID
	}
	// Each replica checks a message ID by itself, and one that has just caught up
	// does not know the last. So a chain of IDs could make the replicas differ.
	if l.stream.CachedInfo().Config.AllowAtomicPublish {
		return linkAtomically(len(records))
	}
	return nil
}

// linkByID has a message name the one before it. The sequence alone would
// let it follow another writer's record, which has taken the place of that one.
func linkByID(header nats.Header, batch string, i int, after uint64) {
	header[jetstream.MsgIDHeader] = header[headerWriteID]
	header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(after+uint64(i), 10))
	if i > 0 {
		header.Set(jetstream.ExpectedLastMsgIDHeader, writeID(batch, i-1))
	}
}

// linkAtomically has the server store all of count messages, or none.
func linkAtomically(count int) linker {
	return func(header nats.Header, batch string, i int, after uint64) {
		header.Set(headerBatchID, batch)
		header.Set(headerBatchSequence, strconv.Itoa(i+1))
		if i == 0 {
			header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(after, 10))
		}
		if i == count-1 {
			header.Set(headerBatchCommit, "1")
		}
	}
}

// sendAll sends linked messages once. Only the last is answered, since its success is that of all.
func (l *Log) sendAll(ctx context.Context, count int, message func(i int) *nats.Msg) error {
	for i := range count - 1 {
		if err := l.JS.Conn().PublishMsg(message(i)); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	_, err := l.JS.PublishMsg(ctx, message(count-1), jetstream.WithRetryAttempts(0))
	return err
}
