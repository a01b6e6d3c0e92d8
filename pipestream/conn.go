package pipestream

import (
	"context"
	"errors"
	"io"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Conn is one end of a connection. It is safe for concurrent use.
type Conn struct {
	quic *quic.Conn
	peer Peer
	// peerHandlers is the peer's Options.MaxHandlers, or 0 if it did not say.
	peerHandlers int
	// peerMaxRetries is its Options.MaxRetries, or the default of that if it did not say.
	peerMaxRetries int
	// done is closed once the connection is closed, and its goroutines have ended.
	done chan struct{}

	// The work is shared out among these. The engine's mutex guards them all.
	engine    *engine
	control   *controlStream
	receiver  *receiver
	scheduler *scheduler
	sender    *sender
	documents *documentSet
	requests  *requests
	claims    *claims
	notifier  *notifier
}

// newConn puts a connection together from what its handshake agreed on. The caller has to call run.
func newConn(qc *quic.Conn, agreed agreement, opts Options) *Conn {
	log := opts.Logger.With("peer", agreed.peer.Addr.String())
	opts.fitToPeer(agreed.peerHandlers, agreed.frames.Limits)
	e := newEngine(qc, agreed.frames.Limits, opts, agreed.isServer, log)
	c := &Conn{
		quic:           qc,
		peer:           agreed.peer,
		peerHandlers:   agreed.peerHandlers,
		peerMaxRetries: agreed.peerMaxRetries,
		done:           make(chan struct{}),
		engine:         e,
	}
	c.sender = newSender(e, qc)
	c.documents = newDocumentSet(c.sender, e, e.waiters, c.sender.payloads, &e.opts, e.limits)
	c.scheduler = newScheduler(c)
	c.receiver = newReceiver(c)
	c.claims = newClaims(e, c.sender, &c.peer)
	c.requests = newRequests(e, c.receiver, c.claims)
	c.control = newControlStream(e, qc, agreed.stream, agreed.frames, c.requests)
	c.notifier = newNotifier(c)

	e.control = c.control
	e.receiver = c.receiver
	e.scheduler = c.scheduler
	e.sender = c.sender
	e.documents = c.documents
	e.notifier = c.notifier
	return c
}

// run serves the connection until it is closed, and then closes r, which is nil on a server.
func (c *Conn) run(r *route) {
	e := c.engine
	c.control.start()
	c.receiver.start()
	if e.limits.Extension {
		e.tasks.Go(func() { watchPath(e, r) })
	}

	select {
	case <-c.quic.Context().Done():
		e.fail(transportFault(context.Cause(c.quic.Context())))
	case <-e.ctx.Done():
	}
	fault := e.err()
	if fault.Code != wire.NoError {
		e.log.Warn("pipestream: connection failed", "error", exportError(fault))
	}

	closeQUIC(c.quic, fault)
	e.tasks.Wait()
	if r != nil {
		r.close()
	}
	close(c.done)
}

// Process sends src as one document, copies its result to dst, and returns the
// result's header. A nil dst drops the result. If ctx ends, the document is
// withdrawn. A panic in src or dst becomes an error that has its stack.
//
// A src that is longer than [Options.PartSize] and cannot be rewound, such as a pipe, is
// cut into parts, and the Handler is called for each: see [Tree.Send]. Nothing reaches
// dst before it is verified, but the first results may be there by the time a later part fails.
func (c *Conn) Process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error) {
	return c.documents.process(ctx, dst, h, src)
}

// Dehydrate opens a document that is sent as parts. If ctx ends before all its
// results are taken, the tree is cancelled as by [Tree.Cancel]. Until one of those
// happens they are kept, even after the connection has closed.
func (c *Conn) Dehydrate(ctx context.Context, h Header, opts *TreeOptions) (*Tree, error) {
	return c.documents.dehydrate(ctx, h, option.Copy(opts))
}

// Checkpoint waits until every document sent so far has finished, well or not,
// and holds back later ones meanwhile. Once they have made no progress for
// [Options.Timeout], it fails with [CodeTimedOut], and lets the later ones go.
func (c *Conn) Checkpoint(ctx context.Context) error {
	return c.sender.checkpoint(ctx, nil)
}

// Resume lets an entity that the peer has paused go on. A token works once, for
// its own entity on its own connection, and otherwise gives [CodeEntityInvalid].
// With [CodeIntegrity] its checksum was wrong, and the entity has started over.
func (c *Conn) Resume(ctx context.Context, id ID, token []byte) error {
	return c.requests.resume(ctx, id, token)
}

// Query asks the peer about a claim. It fails with [CodeClaimExpired], or with
// [CodeClaimNotFound] if the claim cannot be redeemed now for any other reason.
func (c *Conn) Query(ctx context.Context, id ClaimID) (Claim, error) {
	return c.requests.query(ctx, id)
}

// Redeem has the peer finish a deferred entity, copies the result to dst, and
// returns the result's header. A nil dst drops the result.
//
// The claim is spent only once this end has the whole result. After any error but
// [ErrMaybeSpent] or one of dst, nothing was written and the claim is as it was;
// only if the Handler returns no result can a lost connection hide its success.
// The tree that the entity was part of is not revisited.
func (c *Conn) Redeem(ctx context.Context, dst io.Writer, id ClaimID) (Header, error) {
	return c.claims.redeem(ctx, dst, id)
}

// Shutdown closes the connection gracefully. From now on neither end starts a
// new document, and those under way are finished; a [Tree] has to be sealed for
// that. It waits for as long as the last bytes take on a slow link.
// If ctx is done first, or the connection fails, Shutdown closes it and
// returns a [*ShutdownError] that names what was cut off.
func (c *Conn) Shutdown(ctx context.Context) error {
	e := c.engine
	e.update(e.ledger.Drain)

	var cause error
	var lastBytesInDoubt bool
	select {
	case <-c.done:
		cause = context.Cause(e.ctx)
		lastBytesInDoubt = errors.Is(cause, CodeIdleTimeout) && c.control.lastBytesInTransit()
	case <-ctx.Done():
		cause = context.Cause(ctx)
		// This has to be asked before the close, which sends packets of its own.
		lastBytesInDoubt = e.err() == nil && c.control.lastBytesInTransit()
		c.closeNow()
	}

	// The connection's goroutines have ended, so the list can be read without the mutex.
	if len(e.unconfirmed) == 0 && !lastBytesInDoubt {
		return nil
	}
	return &ShutdownError{Unconfirmed: e.unconfirmed, Err: cause}
}

// Close closes the connection at once. Whatever is open fails, at both ends.
// Running handlers have their contexts cancelled, and are not waited for.
// Results that had arrived can still be read. Close may be called more than
// once, and always returns nil.
func (c *Conn) Close() error {
	c.closeNow()
	return nil
}

func (c *Conn) closeNow() {
	c.engine.fail(errClosed)
	<-c.done
}

// Limits are what the two ends of a connection agreed on.
type Limits struct {
	// Layer is the highest protocol layer: 0, 1 or 2.
	Layer int
	// MaxDepth is how deep trees may nest. At 0, a tree cannot have trees as parts.
	MaxDepth            int
	MaxEntitiesPerScope int64
	Window              int
}

// Limits returns what was negotiated.
func (c *Conn) Limits() Limits {
	limits := c.engine.limits
	return Limits{
		Layer:               limits.Layer,
		MaxDepth:            limits.Depth,
		MaxEntitiesPerScope: int64(limits.Entities),
		Window:              int(limits.Window),
	}
}

// Peer says who is at the other end.
func (c *Conn) Peer() Peer { return c.peer }
