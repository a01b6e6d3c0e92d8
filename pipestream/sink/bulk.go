package sink

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
)

// maxBatchEntries keeps the reply to a request of small entries well within maxReplyBytes.
const maxBatchEntries = 10_000

// A bulkWriter indexes or deletes entries of one document through the bulk API, in batches.
type bulkWriter struct {
	server        *endpoint
	indexName     string
	maxBatchBytes int
	// done is called for each entry that has succeeded.
	done func(id string, result bulkResult)

	// These are the entries that wait for the next request.
	batch      []bulkEntry
	batchBytes int

	// These count over all requests.
	total        int
	refused      int
	firstRefusal string
}

// A bulkEntry is one object to index or to delete.
type bulkEntry struct {
	id       string
	partName string
	lines    []byte // the action and any source, each with its newline
}

// A bulkAction is the first line of an entry. It has one of its fields.
type bulkAction struct {
	Index  bulkTarget `json:"index,omitzero"`
	Delete bulkTarget `json:"delete,omitzero"`
}

type bulkTarget struct {
	Index string `json:"_index"`
	ID    string `json:"_id"`
}

// A bulkReply has an item for each entry of the request, in the same order.
type bulkReply struct {
	Items []bulkItem
}

type bulkItem struct {
	Index, Delete bulkResult
}

type bulkResult struct {
	Status int
	Result string // such as "created", "updated" or "deleted"
	Error  struct{ Type, Reason string }
}

// outcome returns an item's result, and whether that is a success, as it is to delete what is missing.
func (i bulkItem) outcome() (result bulkResult, ok bool) {
	if i.Delete.Status != 0 {
		return i.Delete, isSuccess(i.Delete.Status) || i.Delete.Status == http.StatusNotFound
	}
	return i.Index, isSuccess(i.Index.Status)
}

// index adds an entry that writes a source.
func (b *bulkWriter) index(ctx context.Context, partName, id string, source json.RawMessage) error {
	action, err := json.Marshal(bulkAction{Index: bulkTarget{Index: b.indexName, ID: id}})
	if err != nil {
		return err
	}
	lines := bytes.NewBuffer(action)
	lines.WriteByte('\n')
	// Being compact keeps a source on its own line, whatever it holds.
	if err := json.Compact(lines, source); err != nil {
		return &pipestream.Error{
			Code:   pipestream.CodeEntityInvalid,
			Reason: fmt.Sprintf("%q is not JSON: %v", partName, err),
		}
	}
	lines.WriteByte('\n')
	return b.enqueue(ctx, bulkEntry{id: id, partName: partName, lines: lines.Bytes()})
}

// delete adds an entry that deletes an object, if there is one.
func (b *bulkWriter) delete(ctx context.Context, partName, id string) error {
	action, err := json.Marshal(bulkAction{Delete: bulkTarget{Index: b.indexName, ID: id}})
	if err != nil {
		return err
	}
	return b.enqueue(ctx, bulkEntry{id: id, partName: partName, lines: append(action, '\n')})
}

// enqueue puts an entry in the batch. If the entry does not fit, enqueue sends the batch first.
func (b *bulkWriter) enqueue(ctx context.Context, entry bulkEntry) error {
	isFull := b.batchBytes+len(entry.lines) > b.maxBatchBytes || len(b.batch) == maxBatchEntries
	if isFull {
		if err := b.flush(ctx); err != nil {
			return err
		}
	}
	b.batch = append(b.batch, entry)
	b.batchBytes += len(entry.lines)
	b.total++
	return nil
}

// finish sends the last batch, and fails if the server has refused any entry.
func (b *bulkWriter) finish(ctx context.Context) error {
	if err := b.flush(ctx); err != nil {
		return err
	}
	if b.refused > 0 {
		return refusalError{error: fmt.Errorf("%s refuses %d of %d entries, such as %s", b.server.name, b.refused, b.total, b.firstRefusal)}
	}
	return nil
}

// flush sends the batch.
func (b *bulkWriter) flush(ctx context.Context) error {
	entries := b.batch
	b.batch = nil
	b.batchBytes = 0
	if len(entries) == 0 {
		return nil
	}
	return b.deliver(ctx, entries)
}

// deliver sends entries until each has either succeeded or been refused for good.
// It halves a request that is too large for the server.
func (b *bulkWriter) deliver(ctx context.Context, entries []bulkEntry) error {
	err := b.server.retry(ctx, func() (err error) {
		entries, err = b.send(ctx, entries)
		return err
	})
	refusal, _ := errors.AsType[refusalError](err)
	if refusal.status != http.StatusRequestEntityTooLarge {
		return err
	}

	if len(entries) == 1 {
		b.refuse(fmt.Sprintf("one of %q, with 413: its %d bytes are too many for a request", entries[0].partName, len(entries[0].lines)))
		return nil
	}
	size := 0
	for _, entry := range entries {
		size += len(entry.lines)
	}
	b.maxBatchBytes = min(b.maxBatchBytes, size/2)

	half := len(entries) / 2
	if err := b.deliver(ctx, entries[:half]); err != nil {
		return err
	}
	return b.deliver(ctx, entries[half:])
}

func (b *bulkWriter) refuse(why string) {
	if b.refused == 0 {
		b.firstRefusal = why
	}
	b.refused++
}

// send makes one request. It returns the entries that are still to be sent, and an error if there are any.
func (b *bulkWriter) send(ctx context.Context, entries []bulkEntry) (again []bulkEntry, err error) {
	reply, err := b.post(ctx, entries)
	if err != nil {
		return entries, err
	}

	var lastFailure string
	for i, entry := range entries {
		result, ok := reply.Items[i].outcome()
		if ok {
			b.done(entry.id, result)
			continue
		}
		cause := printable.String(fmt.Sprintf("%.100s: %.300s", result.Error.Type, result.Error.Reason))
		why := fmt.Sprintf("one of %q, with %d %s", entry.partName, result.Status, cause)
		if isTransient(result.Status) {
			again = append(again, entry)
			lastFailure = why
			continue
		}
		b.refuse(why)
	}

	if len(again) > 0 {
		return again, transientError{error: errors.New("it cannot take " + lastFailure)}
	}
	return nil, nil
}

// post sends entries, and returns a reply that has an item for each.
func (b *bulkWriter) post(ctx context.Context, entries []bulkEntry) (*bulkReply, error) {
	var body []byte
	for _, entry := range entries {
		body = append(body, entry.lines...)
	}
	text, err := b.server.post(ctx, http.Header{"Content-Type": {"application/x-ndjson"}}, body)
	if err != nil {
		return nil, err
	}

	var reply bulkReply
	err = json.Unmarshal(text, &reply)
	if err != nil || len(reply.Items) != len(entries) {
		return nil, refusalError{error: fmt.Errorf("its answer is not that of the bulk API for %d entries", len(entries))}
	}
	return &reply, nil
}
