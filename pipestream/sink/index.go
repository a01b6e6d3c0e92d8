package sink

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// IndexOptions configure [Index]. Nil and the zero value give the defaults.
type IndexOptions struct {
	HTTPOptions
	// Sources returns the JSON objects to index for a part. The default is [Sources].
	Sources func(part *pipestream.Entity) ([]json.RawMessage, error)
	// BatchBytes is about how much goes in one request. The default is 5 MiB.
	BatchBytes int
	// Refresh waits until what was indexed can be found.
	Refresh bool
}

// Index returns a sink that writes to an index of Elasticsearch or OpenSearch, at
// the server's base URL, through the bulk API.
//
// An entry's _id follows from its owner, its document's ID, its path and its
// place there, so sending a document again replaces its entries. If that has
// become shorter, the old ones past its end stay.
//
// A reply of 200 can still hold items that failed. Those with a 429 or a 5xx are
// sent again after a wait. Any other fails the document, once the rest is indexed.
func Index(url, index string, opts *IndexOptions) (stage.Reducer, error) {
	var o IndexOptions
	if opts != nil {
		o = *opts
	}
	if o.BatchBytes = cmp.Or(max(o.BatchBytes, 0), 5<<20); o.Sources == nil {
		o.Sources = Sources
	}
	if index == "" {
		return nil, errors.New("sink: the index needs a name")
	}
	server, err := newEndpoint("index", url, o.HTTPOptions, "_bulk")
	if err != nil {
		return nil, err
	}
	if o.Refresh {
		server.url += "?refresh=wait_for"
	}
	return func(ctx context.Context, _ *pipestream.ResultWriter, g *stage.Group) error {
		b := &bulk{server: server, index: index, limit: o.BatchBytes, placed: map[string]int{}}
		for part := range g.Parts {
			if err := b.addPart(ctx, part, o.Sources); err != nil {
				return err
			}
		}
		if err := b.flush(ctx); err != nil || b.refused == 0 {
			return err
		}
		return fmt.Errorf("%s refuses %d of %d entries, such as %s", server.name, b.refused, b.total, b.refusal)
	}, nil
}

// A bulk sends the entries of one document.
type bulk struct {
	server *endpoint
	index  string
	limit  int
	placed map[string]int // entries so far, by the name of their part

	items          []item
	size           int
	total, refused int
	refusal        string // the first
}

type item struct {
	name  string
	lines []byte
}

type action struct {
	Index target `json:"index"`
}

type target struct {
	Index string `json:"_index"`
	ID    string `json:"_id"`
}

func (b *bulk) addPart(ctx context.Context, part *pipestream.Entity, sourcesOf func(*pipestream.Entity) ([]json.RawMessage, error)) error {
	name := cmp.Or(nameOf(part), hex.EncodeToString(part.Checksum[:]))
	sources, err := sourcesOf(part)
	if err != nil {
		return fmt.Errorf("%q: %w", name, err)
	}
	path, _ := part.Lookup(stage.KeyPath)
	for _, source := range sources {
		id := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %d", ownerOf(part), name, path, b.placed[name]))
		b.placed[name]++
		header, err := json.Marshal(action{target{b.index, hex.EncodeToString(id[:20])}})
		// Being compact keeps a source on its own line, whatever it holds.
		lines := bytes.NewBuffer(append(header, '\n'))
		if err = cmp.Or(err, json.Compact(lines, source)); err != nil {
			return &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf("%q is not JSON: %v", name, err)}
		}
		if lines.WriteByte('\n'); b.size+lines.Len() > b.limit {
			if err := b.flush(ctx); err != nil {
				return err
			}
		}
		b.items, b.size, b.total = append(b.items, item{name, lines.Bytes()}), b.size+lines.Len(), b.total+1
	}
	return nil
}

func ownerOf(e *pipestream.Entity) string {
	if e.Owner == nil {
		return ""
	}
	return e.Owner.OwnerID
}

func (b *bulk) flush(ctx context.Context) error {
	if b.size = 0; len(b.items) == 0 {
		return nil
	}
	return b.server.retry(ctx, func() error { return b.send(ctx) })
}

type bulkReply struct {
	Items []struct {
		Index struct {
			Status int
			Error  struct{ Type, Reason string }
		}
	}
}

// send leaves the items that are worth sending again.
func (b *bulk) send(ctx context.Context) error {
	var body []byte
	for _, it := range b.items {
		body = append(body, it.lines...)
	}
	text, err := b.server.post(ctx, http.Header{"Content-Type": {"application/x-ndjson"}}, body)
	if err != nil {
		return err
	}
	var reply bulkReply
	if json.Unmarshal(text, &reply) != nil || len(reply.Items) != len(b.items) {
		return fmt.Errorf("its answer is not that of the bulk API for %d entries", len(b.items))
	}
	var again []item
	for i, it := range b.items {
		result := reply.Items[i].Index
		if result.Status/100 == 2 {
			continue
		}
		why := fmt.Sprintf("one of %q, with %d %.100s: %.300s", it.name, result.Status, result.Error.Type, result.Error.Reason)
		if mayPass(result.Status) {
			again, err = append(again, it), setback{error: errors.New("it cannot take " + why)}
		} else {
			b.refused, b.refusal = b.refused+1, cmp.Or(b.refusal, why)
		}
	}
	b.items = again
	return err
}
