package pipestream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/option"
)

// A Pool sends as a [Conn] does, to many processors. Each part goes to the one with
// the most free capacity. If that dies or drains, the part goes to another, and the
// processor is dialled again. So a Handler may run more than once for a part, whose
// result is gathered once. A Pool is safe for concurrent use.
//
// Trees exist at this end only, where their modes are judged. A processor sees each
// leaf as a document of its own, with its trees' metadata and failure actions. Stages that
// need a whole tree so belong in front of the Pool, and there are no digests.
// To redeem a claim, [Dial] the [Error]'s Processor.
type Pool struct {
	trees   *Conn // has no network. Its lock guards the rest
	tlsConf *tls.Config
	running sync.WaitGroup

	members   []*member
	downSince time.Time // when the last processor was lost, or zero
	draining  bool
	past      Stats // of connections that have ended
}

// settleWait is how long a new Pool that has one processor waits for the others,
// so that the first to answer does not get all of a short document.
const settleWait = 500 * time.Millisecond

// DialPool is [Dial] of each URI, and fails only if they all do, or one is malformed. The rest
// are tried again in the background. With no URIs, the Pool starts empty.
func DialPool(ctx context.Context, uris []string, tlsConf *tls.Config, opts *Options) (*Pool, error) {
	o := *cmp.Or(opts, new(Options))
	option.Default(&o.IdleTimeout, 10*time.Second) // since there are others to turn to
	o = o.withDefaults()
	limits := o.offer()
	limits.Depth = 0
	p := &Pool{trees: newConn(limits, o, false), tlsConf: tlsConf, downSince: time.Now()}
	p.trees.pool = p
	for _, uri := range uris {
		if err := p.Add(uri); err != nil {
			return nil, cmp.Or(err, p.Close())
		}
	}
	allTried := func() bool {
		return !slices.ContainsFunc(p.members, func(m *member) bool { return m.conn == nil && m.err == nil })
	}
	var none error
	err := p.trees.await(ctx, func() bool {
		if none = nil; !p.downSince.IsZero() {
			none = p.memberErrors()
		}
		return p.downSince.IsZero() || allTried()
	})
	if err = cmp.Or(err, none); err != nil {
		return nil, cmp.Or(err, p.Close())
	}
	ctx, cancel := context.WithTimeout(ctx, settleWait)
	defer cancel()
	_ = p.trees.await(ctx, allTried)
	return p, nil
}

func (p *Pool) memberErrors() error {
	var errs []error
	for _, m := range p.members {
		errs = append(errs, m.err)
	}
	return errors.Join(errs...)
}

// Add makes a processor a member, unless it is one. It is dialled in the background.
func (p *Pool) Add(uri string) (err error) {
	if _, err := dialable(uri); err != nil {
		return err
	}
	p.trees.update(func() {
		if err = exportError(p.trees.ledger.Err()); err != nil || p.find(uri) != nil {
			return
		}
		if !p.downSince.IsZero() {
			p.downSince = time.Now() // so that it gets its time to answer
		}
		m := &member{uri: uri, gone: make(chan struct{})}
		ctx, stop := context.WithCancel(p.trees.ctx)
		m.stopDialling, p.members = stop, append(p.members, m)
		p.running.Go(func() { p.keep(ctx, m) })
	})
	return err
}

func (p *Pool) find(uri string) *member {
	if i := slices.IndexFunc(p.members, func(m *member) bool { return m.uri == uri }); i >= 0 {
		return p.members[i]
	}
	return nil
}

// Remove sends a member no more parts, and waits for those that it has. If ctx ends
// first, they go to the others. It does nothing to a URI that is no member's.
func (p *Pool) Remove(ctx context.Context, uri string) {
	var m *member
	p.trees.update(func() {
		m = p.find(uri)
		p.members = slices.DeleteFunc(p.members, func(other *member) bool { return other == m })
		p.noteDown()
	})
	if m == nil {
		return
	}
	m.stopDialling()
	select {
	case <-m.gone:
	case <-ctx.Done():
		var conn *Conn
		if p.trees.update(func() { conn = m.conn }); conn != nil {
			conn.closeNow()
		}
		<-m.gone
	}
}

// Process is as [Conn.Process].
func (p *Pool) Process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error) {
	if err := p.admit(); err != nil {
		return Header{}, err
	}
	return p.trees.Process(ctx, dst, h, src)
}

// Dehydrate is as [Conn.Dehydrate], and always flattens. Sending waits for a processor
// with room. It fails with [CodeTimedOut] once there has been none at all for [Options.Timeout].
func (p *Pool) Dehydrate(ctx context.Context, h Header, opts *TreeOptions) (*Tree, error) {
	if err := p.admit(); err != nil {
		return nil, err
	}
	return p.trees.Dehydrate(ctx, h, opts)
}

func (p *Pool) admit() (err error) {
	p.trees.update(func() {
		if p.draining {
			err = &Error{Code: CodeDraining, Reason: "the pool is shutting down", Err: net.ErrClosed}
		}
	})
	return err
}

// Stats returns the sums over the Pool's connections, past ones included.
func (p *Pool) Stats() (stats Stats) {
	var conns []*Conn
	p.trees.update(func() {
		stats = p.past
		for _, m := range p.members {
			if m.conn != nil {
				conns = append(conns, m.conn)
			}
		}
	})
	for _, conn := range conns {
		stats = stats.plus(conn.Stats())
	}
	return stats
}

// Shutdown starts no new document, waits for those under way, and closes each connection
// gracefully. If ctx ends first, it closes the Pool, and fails if a document was cut off.
func (p *Pool) Shutdown(ctx context.Context) error {
	var members []*member
	var open int
	p.trees.update(func() { p.draining, members, open = true, slices.Clone(p.members), len(p.trees.roots) })
	err := p.trees.await(ctx, func() bool {
		open = len(p.trees.roots)
		return open == 0
	})
	var leaving sync.WaitGroup
	for i := 0; err == nil && i < len(members); i++ {
		leaving.Go(func() { p.Remove(ctx, members[i].uri) })
	}
	leaving.Wait()
	if _ = p.Close(); err == nil || open == 0 {
		return nil
	}
	return fmt.Errorf("pipestream: the pool shut down with %d documents unfinished: %w", open, err)
}

// Close closes every connection at once. Whatever is open fails. Close may be
// called more than once, and always returns nil.
func (p *Pool) Close() error {
	p.trees.fail(errClosed)
	p.running.Wait()
	return nil
}
