package sink

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/triwire/triwire/internal/option"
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
	// ByPlace makes an entry's _id follow from its part's [pipestream.Place] and its number in that
	// part, so that it never depends on another part. Set it if a file's parts have several entries each, or
	// nest, and some may fail. The IDs differ from those without it, so choose before the index is filled.
	ByPlace bool
	// Refresh waits until what was indexed can be found.
	Refresh bool
}

func (o *IndexOptions) withDefaults() IndexOptions {
	opts := option.Copy(o)
	option.Default(&opts.BatchBytes, 5<<20)
	if opts.Sources == nil {
		opts.Sources = Sources
	}
	return opts
}

// Index returns a sink that writes to an index of Elasticsearch or OpenSearch, at
// the server's base URL, through the bulk API.
//
// An entry's _id follows from its owner, its document's ID, its path and its
// place there, so sending a document again replaces its entries. If that has
// become shorter, the old ones past its end stay. A piece of a file that has failed is
// taken to have had one entry, so that those after it keep their IDs. See [IndexOptions.ByPlace].
//
// A reply of 200 can still hold items that failed. Those with a 429 or a 5xx are
// sent again after a wait. Any other fails the document, once the rest is indexed.
func Index(url, index string, opts *IndexOptions) (stage.Reducer, error) {
	o := opts.withDefaults()
	if index == "" {
		return nil, errors.New("sink: the index needs a name")
	}
	server, err := newEndpoint("index", url, &o.HTTPOptions, "_bulk")
	if err != nil {
		return nil, err
	}
	if o.Refresh {
		server.url += "?refresh=wait_for"
	}

	return func(ctx context.Context, _ *pipestream.ResultWriter, g *stage.Group) error {
		bulk := &bulkWriter{
			server:        server,
			index:         index,
			maxBatchBytes: o.BatchBytes,
			ids:           newEntryIDs(g, o.ByPlace),
		}
		for part := range g.Parts {
			sources, err := o.Sources(part)
			if err != nil {
				return fmt.Errorf("%q: %w", nameOrChecksum(part), err)
			}
			if err := bulk.add(ctx, part, sources); err != nil {
				return err
			}
		}
		return bulk.finish(ctx)
	}, nil
}
