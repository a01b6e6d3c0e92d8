package pipestream

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Pool sends as a [Conn] does, to many processors. Each part goes to the one with
// the most free capacity. If that dies or drains, the part goes to another, and the
// processor is dialled again. So a Handler may run more than once for a part, whose
// result is gathered once. A Pool is safe for concurrent use.
//
// A [Policy]'s retry goes to a processor that has not yet failed the part, if there is one.
// One that fails or hangs where others succeed is benched: it gets a part now and then, which
// goes to another if it fails there, and has its share again once it has completed one.
//
// Trees exist at this end only, where their modes are judged. A processor sees each leaf
// without its trees, but with their metadata and failure actions, and with its [Place]. Stages
// that need a whole tree so belong in front of the Pool, and there are no digests.
// To redeem a claim, [Dial] the [Error]'s Processor.
type Pool struct {
	balancer  *balancer
	documents *documentSet
}

// DialPool is [Dial] of each URI, and fails only if they all do, or one is malformed. The rest
// are tried again in the background. With no URIs, the Pool starts empty.
func DialPool(ctx context.Context, uris []string, tlsConf *tls.Config, opts *Options) (*Pool, error) {
	// A pool gives up on a silent processor sooner, since it has others to turn to.
	poolOpts := option.Copy(opts)
	option.Default(&poolOpts.IdleTimeout, 10*time.Second)

	b := newBalancer(tlsConf, poolOpts.withDefaults())
	if err := b.start(ctx, uris); err != nil {
		b.close()
		return nil, err
	}
	return &Pool{balancer: b, documents: b.documents}, nil
}

// Add makes a processor a member, unless it is one. It is dialled in the background.
func (p *Pool) Add(uri string) error {
	return p.balancer.add(uri)
}

// Remove sends a member no more parts, and waits for those that it has. If ctx ends
// first, they go to the others. It does nothing to a URI that is no member's.
func (p *Pool) Remove(ctx context.Context, uri string) {
	p.balancer.remove(ctx, uri)
}

// Process is as [Conn.Process].
func (p *Pool) Process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error) {
	return p.documents.process(ctx, dst, h, src)
}

// Dehydrate is as [Conn.Dehydrate], and always flattens. Sending waits for a processor
// with room. It fails with [CodeTimedOut] once there has been none at all for [Options.Timeout].
func (p *Pool) Dehydrate(ctx context.Context, h Header, opts *TreeOptions) (*Tree, error) {
	return p.documents.dehydrate(ctx, h, option.Copy(opts))
}

// Stats returns the sums over the Pool's connections, past ones included.
func (p *Pool) Stats() Stats {
	return p.balancer.stats()
}

var errPoolDraining = &wire.Error{Code: wire.Draining, Reason: "the pool is shutting down", Cause: net.ErrClosed}

// Shutdown starts no new document, waits for those under way, and closes each connection
// gracefully. If ctx ends first, it closes the Pool, and fails if a document was cut off.
func (p *Pool) Shutdown(ctx context.Context) error {
	defer p.balancer.close()
	p.documents.update(func() { p.documents.draining = errPoolDraining })
	unfinished, err := p.documents.awaitIdle(ctx)
	if unfinished > 0 {
		return fmt.Errorf("pipestream: the pool shut down with %d documents unfinished: %w", unfinished, err)
	}
	if err == nil {
		p.balancer.removeAll(ctx)
	}
	return nil
}

// Close closes every connection at once. Whatever is open fails. Close may be
// called more than once, and always returns nil.
func (p *Pool) Close() error {
	p.balancer.close()
	return nil
}
