package pipestream

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// A Sender is a [*Conn] or a [*Pool].
type Sender interface {
	Process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error)
	Dehydrate(ctx context.Context, h Header, opts *TreeOptions) (*Tree, error)
	Stats() Stats
	Shutdown(ctx context.Context) error
	Close() error
}

// Process sends src as one document, copies its result to dst, and returns the
// result's header. A nil dst drops the result. If ctx ends, the document is
// withdrawn.
//
// A src that is longer than [Options.PartSize] and cannot be rewound, such as a pipe, is
// cut into parts, and the Handler is called for each: see [Tree.Send]. Nothing reaches
// dst before it is verified, but the first results may be there by the time a later part fails.
func (c *Conn) Process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error) {
	// A flattened tree leaves no trace on the wire, and brings the order of results.
	t, err := newDocument(c, nil).open(ctx, Header{}, true)
	if err != nil {
		return Header{}, err
	}
	var result Header
	gathered := make(chan error, 1)
	go func() {
		var err error
		if result, err = t.gather(ctx, cmp.Or(dst, io.Discard)); err != nil {
			t.Cancel(err)
		}
		gathered <- err
	}()

	if err := t.Send(ctx, h, src); err != nil {
		t.Cancel(err)
		// If gathering failed first, that is what stopped the sending.
		if gatherErr := <-gathered; !errors.Is(gatherErr, err) && ctx.Err() == nil {
			err = cmp.Or(gatherErr, err)
		}
		return Header{}, err
	}
	t.Seal()
	err = <-gathered
	return result, err
}

// gather copies all results to dst, and returns the header of the first.
func (t *Tree) gather(ctx context.Context, dst io.Writer) (first Header, err error) {
	seen := false
	for r, err := range t.Results(ctx) {
		if err == nil {
			_, err = copyBytes(dst, r.Body)
		}
		if err != nil {
			return Header{}, err
		}
		if !seen {
			first, seen = r.Header, true
		}
	}
	return first, nil
}

// Checkpoint waits until every document sent so far has finished, well or not,
// and holds back later ones meanwhile. After [Options.Timeout] it fails with
// [CodeTimedOut], and lets them go.
func (c *Conn) Checkpoint(ctx context.Context) error {
	return c.sync(ctx, func() *ledger.Sync { return c.ledger.Checkpoint(nil, c.opts.Timeout) })
}

func (c *Conn) sync(ctx context.Context, begin func() *ledger.Sync) error {
	var s *ledger.Sync
	err := c.await(ctx, func() bool {
		if s == nil {
			s = begin()
		}
		return s.Done
	})
	if err != nil {
		return err
	}
	return exportError(s.Err)
}
