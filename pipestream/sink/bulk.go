package sink

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/triwire/triwire/pipestream"
)

// A bulkWriter sends the entries of one document through the bulk API, in batches.
type bulkWriter struct {
	server        *endpoint
	index         string
	maxBatchBytes int

	// These are the entries that wait for the next request.
	batch      []bulkEntry
	batchBytes int

	// These count over the whole document.
	ids          *entryIDs
	total        int
	refused      int
	firstRefusal string
}

// A bulkEntry is one object to index.
type bulkEntry struct {
	partName string
	lines    []byte // the action and the source, each with its newline
}

// A bulkAction is the line before each source in a request.
type bulkAction struct {
	Index bulkTarget `json:"index"`
}

type bulkTarget struct {
	Index string `json:"_index"`
	ID    string `json:"_id"`
}

// A bulkReply has an item for each entry of the request, in the same order.
type bulkReply struct {
	Items []struct {
		Index struct {
			Status int
			Error  struct{ Type, Reason string }
		}
	}
}

// add makes an entry of each source of a part.
func (b *bulkWriter) add(ctx context.Context, part *pipestream.Entity, sources []json.RawMessage) error {
	name := nameOrChecksum(part)
	ids := b.ids.next(part, len(sources))
	for i, source := range sources {
		lines, err := encodeEntry(bulkTarget{Index: b.index, ID: ids[i]}, source)
		if err != nil {
			return &pipestream.Error{
				Code:   pipestream.CodeEntityInvalid,
				Reason: fmt.Sprintf("%q is not JSON: %v", name, err),
			}
		}
		if err := b.enqueue(ctx, bulkEntry{partName: name, lines: lines}); err != nil {
			return err
		}
	}
	return nil
}

// enqueue puts an entry in the batch. If the entry does not fit, enqueue sends the batch first.
func (b *bulkWriter) enqueue(ctx context.Context, entry bulkEntry) error {
	if b.batchBytes+len(entry.lines) > b.maxBatchBytes {
		if err := b.flush(ctx); err != nil {
			return err
		}
	}
	b.batch = append(b.batch, entry)
	b.batchBytes += len(entry.lines)
	b.total++
	return nil
}

// encodeEntry returns the two lines that index a source.
func encodeEntry(target bulkTarget, source json.RawMessage) ([]byte, error) {
	action, err := json.Marshal(bulkAction{Index: target})
	if err != nil {
		return nil, err
	}
	lines := bytes.NewBuffer(action)
	lines.WriteByte('\n')
	// Being compact keeps a source on its own line, whatever it holds.
	if err := json.Compact(lines, source); err != nil {
		return nil, err
	}
	lines.WriteByte('\n')
	return lines.Bytes(), nil
}

// finish sends the last batch, and fails if the server has refused any entry of the document.
func (b *bulkWriter) finish(ctx context.Context) error {
	if err := b.flush(ctx); err != nil {
		return err
	}
	if b.refused > 0 {
		return fmt.Errorf("%s refuses %d of %d entries, such as %s", b.server.name, b.refused, b.total, b.firstRefusal)
	}
	return nil
}

// flush sends the batch, until each of its entries is either indexed or refused for good.
func (b *bulkWriter) flush(ctx context.Context) error {
	if len(b.batch) == 0 {
		return nil
	}
	b.batchBytes = 0
	return b.server.retry(ctx, func() error { return b.send(ctx) })
}

// send makes one request. It leaves in the batch the entries that are worth sending
// again, and returns a transientError if there are any.
func (b *bulkWriter) send(ctx context.Context) error {
	reply, err := b.post(ctx)
	if err != nil {
		return err
	}

	var again []bulkEntry
	var lastFailure string
	for i, entry := range b.batch {
		result := reply.Items[i].Index
		if isSuccess(result.Status) {
			continue
		}
		why := fmt.Sprintf("one of %q, with %d %.100s: %.300s", entry.partName, result.Status, result.Error.Type, result.Error.Reason)
		if isTransient(result.Status) {
			again = append(again, entry)
			lastFailure = why
			continue
		}
		if b.refused == 0 {
			b.firstRefusal = why
		}
		b.refused++
	}

	b.batch = again
	if len(again) > 0 {
		return transientError{error: errors.New("it cannot take " + lastFailure)}
	}
	return nil
}

// post sends the batch, and returns a reply that has an item for each entry.
func (b *bulkWriter) post(ctx context.Context) (*bulkReply, error) {
	var body []byte
	for _, entry := range b.batch {
		body = append(body, entry.lines...)
	}
	text, err := b.server.post(ctx, http.Header{"Content-Type": {"application/x-ndjson"}}, body)
	if err != nil {
		return nil, err
	}

	var reply bulkReply
	err = json.Unmarshal(text, &reply)
	if err != nil || len(reply.Items) != len(b.batch) {
		return nil, fmt.Errorf("its answer is not that of the bulk API for %d entries", len(b.batch))
	}
	return &reply, nil
}
