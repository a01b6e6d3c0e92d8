package sink

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// IndexOptions configure [Index]. Nil and the zero value give the defaults.
type IndexOptions struct {
	HTTPOptions
	// Sources returns the JSON objects to index for a part. The default is [Sources].
	Sources func(part *pipestream.Entity) ([]json.RawMessage, error)
	// BatchBytes is the most that goes in one request, unless one entry is larger. A request
	// that gets a 413 is sent again in halves. The default is 5 MiB.
	BatchBytes int
	// ByPlace makes an entry's _id follow from its part's [pipestream.Place] and its number in that
	// part, so that it never depends on another part. Set it if a file's parts have several entries each, or
	// nest, and some may fail. The IDs differ from those without it, so choose before the index is filled.
	ByPlace bool
	// Refresh waits until what was indexed can be found.
	Refresh bool
	// KeepStale leaves the entries that an earlier version of a document had and this one lacks. Nothing is
	// then searched for or deleted. Set it if several sends add to one document ID, each with other files.
	KeepStale bool
	// Logger is warned if the server does not let the sink look for stale entries. The default logs nothing.
	Logger *slog.Logger
}

func (o *IndexOptions) withDefaults() IndexOptions {
	opts := option.Copy(o)
	option.Default(&opts.BatchBytes, 5<<20)
	if opts.Sources == nil {
		opts.Sources = Sources
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	return opts
}

// Index returns a sink that writes to an index of Elasticsearch or OpenSearch, at
// the server's base URL, through the bulk API. The URL's query, such as a pipeline, is kept.
//
// An entry's _id follows from its owner, its document's ID, its path and its
// place there, so sending a document again replaces its entries. A piece of a file that has
// failed is taken to have had one entry, so that those after it keep their IDs. See [IndexOptions.ByPlace].
//
// Once all is indexed, the entries that only an earlier version had are deleted, unless
// they may be those of a part that has failed. Entries past the end of a file are found by their
// IDs. Those of a file that is gone are found by the doc_id, path and owner_id that [Sources] writes.
// If the server does not allow the search, the document succeeds and [IndexOptions.Logger] is
// warned. If it shows a stale entry and refuses to delete it, the document fails.
//
// A reply of 200 can still hold items that failed. Those with a 429 or a 5xx are
// sent again after a wait. Any other fails the document, once the rest is indexed.
func Index(url, index string, opts *IndexOptions) (stage.Reducer, error) {
	o := opts.withDefaults()
	if index == "" {
		return nil, errors.New("sink: the index needs a name")
	}
	base, err := newEndpoint("index", url, &o.HTTPOptions)
	if err != nil {
		return nil, err
	}
	x := &indexer{opts: o, engine: newEngine(base, index, o.Refresh)}
	return x.commit, nil
}

// An indexer is the sink that [Index] returns. Its fields do not change.
type indexer struct {
	opts   IndexOptions
	engine *engine
}

// commit indexes a document, and then deletes what is left of its earlier versions.
func (x *indexer) commit(ctx context.Context, _ *pipestream.ResultWriter, g *stage.Group) error {
	written := newVersion(g)
	ids := newEntryIDs(g, x.opts.ByPlace)
	bulk := x.newBulkWriter(written.noteResult)
	for part := range g.Parts {
		name := nameOrChecksum(part)
		sources, err := x.opts.Sources(part)
		if err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}

		series, first := ids.next(part, len(sources))
		written.notePart(part, series, first+int64(len(sources)))
		for i, source := range sources {
			if err := bulk.index(ctx, name, series.id(first+int64(i)), source); err != nil {
				return err
			}
		}
	}
	if err := bulk.finish(ctx); err != nil {
		return err
	}

	if x.opts.KeepStale {
		return nil
	}
	return x.deleteStale(ctx, written)
}

func (x *indexer) newBulkWriter(done func(id string, result bulkResult)) *bulkWriter {
	return &bulkWriter{server: x.engine.bulk, indexName: x.engine.index, maxBatchBytes: x.opts.BatchBytes, done: done}
}
