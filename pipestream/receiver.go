package pipestream

import (
	"container/list"
	"context"
	"crypto/sha256"
	"io"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/freelist"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A receiver takes the peer's entities from their streams to whatever reads their
// payloads. It owns their records, and the budgets for their headers and chunks.
type receiver struct {
	conn      *Conn
	engine    *engine
	scheduler *scheduler
	sender    *sender

	spool *spool.Store // holds the payloads and results that have to wait
	held  *family.Pool // holds the parts that stages keep with their trees
	// free is the connection's own, so that nothing of one peer's passes to another.
	free freelist.List[inbound]
	// newestStream is the ID of the latest stream whose header has come, long payloads aside.
	newestStream atomic.Int64
	// payloadBytes is how much of the open entities' payloads may be sent ahead of a later one.
	payloadBytes atomic.Int64

	// The engine's mutex guards these.
	open        map[*ledger.In]*inbound // has each entity from its header to its end
	families    map[*ledger.In]*node    // by their parents
	headerBytes int64                   // is the memory of the headers that are held
	chunks      int                     // of the open entities
}

func newReceiver(c *Conn) *receiver {
	store := c.engine.opts.newSpool()
	return &receiver{
		conn:      c,
		engine:    c.engine,
		scheduler: c.scheduler,
		sender:    c.sender,
		spool:     store,
		held:      family.NewPool(store, c.engine.opts.MaxHeldBytes),
		open:      make(map[*ledger.In]*inbound),
		families:  make(map[*ledger.In]*node),
	}
}

// An inbound is an entity of the peer's whose header has come.
type inbound struct {
	rec          *ledger.In
	header       wire.Header
	headerBytes  int64
	payloadBytes int64            // is its share of the receiver's
	headerSpace  wire.HeaderSpace // is where header points

	// The payload follows on the same stream, unless the entity has chunks.
	stream *quic.ReceiveStream
	reader framing.Reader
	chunks *assembly

	started bool    // the ledger has allowed the payload to be read
	entity  Entity  // is set once it has started
	subject subject // is set with entity, unless that is a result
	reply   *reply  // is set if the entity is a result

	// The rest is for an entity that the application's code runs for.
	job     job
	cancel  context.CancelCauseFunc // ends its latest job
	queued  *list.Element           // is its place in the scheduler's queue, or nil
	turn    chan struct{}           // is closed when its paused job has a slot again
	yield   *pausedAttempt          // is set while it waits to be resumed
	gathers bool                    // it is a tree whose stages are due
	node    *node                   // is that of the attempt that succeeded
}

// inboundLocked returns the record for rec. That is nil if rec is nil, has no header yet, or has ended.
func (r *receiver) inboundLocked(rec *ledger.In) *inbound {
	return r.open[rec]
}

// startedLocked handles the ledger's permission to read an entity's payload.
func (r *receiver) startedLocked(rec *ledger.In) {
	if rec.Status != 0 {
		return // It has ended since the event was queued.
	}
	in := r.inboundLocked(rec)
	in.started = true
	in.entity = Entity{
		Header:   decodeHeader(in.header),
		ID:       exportID(rec.Ref),
		Size:     in.header.Size(),
		Checksum: [sha256.Size]byte(in.header.Checksum),
		Peer:     &r.conn.peer,
		Conn:     r.conn,
	}
	if rec.Policy == nil {
		in.entity.Policy = nil // Below Layer 2 a policy means nothing.
	}

	parent := r.inboundLocked(rec.Parent)
	if parent != nil && parent.started {
		in.entity.Parent = &parent.entity
		in.entity.Header = in.entity.inherit(parent.entity.Header)
	}
	if rec.ReplyTo != nil {
		r.beginReplyLocked(in, parent)
	} else {
		in.subject = subjectOfEntity(&in.entity)
		in.entity.Place = placeOf(in, in.entity.Parent)
		in.entity.Retries, _ = in.header.Retries()
	}
	r.consumeIfReadyLocked(in)
}

// consumeIfReadyLocked has the payload read once the ledger allows it and all its
// chunks are there. Only leaves of work wait for a handler: a parent or a
// result that did could starve the very entities it is waiting for.
func (r *receiver) consumeIfReadyLocked(in *inbound) {
	lacksChunks := in.chunks != nil && !in.chunks.complete
	if !in.started || lacksChunks || in.rec.Status != 0 {
		return
	}

	e := r.engine
	switch {
	case in.reply != nil && in.reply.body != nil:
		e.tasks.Go(func() { r.consume(in, in.reply.body) })
	case in.reply != nil || in.rec.IsParent():
		e.tasks.Go(func() { r.consume(in, io.Discard) })
	case e.opts.Handler == nil:
		e.ledger.Fail(in.rec, wire.Errorf(wire.HandlerFailed, "this end has no handler"))
	default:
		r.scheduler.enqueueLocked(in)
	}
}

// consume verifies a payload that is not for a handler, and copies it to dst.
func (r *receiver) consume(in *inbound, dst io.Writer) {
	payload := r.payloadOf(in)
	var fault *wire.Error
	if _, err := copyBytes(dst, &payload); err != nil {
		fault = transportFault(err)
	}
	r.engine.traffic.received.Add(payload.Offset())
	r.engine.Lock()
	r.concludeAndUnlock(in, fault)
}

// payloadOf returns a reader that verifies the entity's payload.
func (r *receiver) payloadOf(in *inbound) wire.Payload {
	limit := r.engine.opts.MaxEntityBytes
	if in.chunks != nil {
		return wire.NewPayload(in.chunks.reader(), in.header, limit)
	}
	return wire.NewPayload(&in.reader, in.header, limit)
}

// concludeAndUnlock tells the ledger what became of a payload. The caller holds the
// engine's mutex, and afterwards must not touch in or its job.
func (r *receiver) concludeAndUnlock(in *inbound, fault *wire.Error) {
	e := r.engine
	if fault != nil {
		e.ledger.Fail(in.rec, fault)
		e.FlushAndUnlock()
		return
	}
	if in.chunks == nil {
		in.reader.Release()
	}
	e.ledger.Done(in.rec)

	// Only the record of a leaf that completed can be used again. A parent's Entity is in the hands
	// of handlers, a chunk's reader may be in use, and so may the payload of an attempt that timed out.
	reuseInbound := in.rec.Err == nil && !in.rec.IsParent() && in.chunks == nil
	reuseRec := reuseInbound && in.rec.Reusable()
	e.FlushAndUnlock()
	if reuseRec {
		e.ledger.ReuseIn(in.rec)
	}
	if reuseInbound {
		r.free.Put(in)
	}
}

// endedLocked gives back all that a final entity held, whatever ended it.
func (r *receiver) endedLocked(rec *ledger.In) {
	in := r.open[rec]
	delete(r.open, rec)
	if in == nil {
		in = new(inbound) // The entity was only announced.
	}
	r.headerBytes -= in.headerBytes
	r.payloadBytes.Add(-in.payloadBytes)
	if in.chunks != nil {
		r.dropChunksLocked(in)
	}
	if in.reply != nil {
		in.reply.endLocked()
	}
	r.endFamilyLocked(rec, in.node)
	if rec.Err != nil {
		r.failedLocked(rec, in)
	}
}

// failedLocked stops the stream and the job of an entity that has failed, and reports the failure.
func (r *receiver) failedLocked(rec *ledger.In, in *inbound) {
	err := entityError(rec.Ref, rec.Err)
	if in.stream != nil && in.chunks == nil {
		in.stream.CancelRead(quic.StreamErrorCode(rec.Err.Code))
	}
	if in.cancel != nil {
		in.cancel(err)
	}
	r.scheduler.dequeueLocked(in)

	e := r.engine
	if e.ledger.Err() != nil {
		cut := Unconfirmed{ID: exportID(rec.Ref), Received: true}
		if in.header.EntityHeader != nil {
			cut.Header = decodeHeader(in.header)
		}
		e.unconfirmed = append(e.unconfirmed, cut)
		return
	}
	// A withdrawal is the sender's own doing, and a tree fails for parts that were logged themselves.
	if rec.Err.Code != wire.Canceled && rec.Err.Code != wire.PolicyNotMet {
		e.notifier.failedLocked(in.subjectLocked(), err)
	}
}

// changedLocked reports a new status of one of the peer's entities.
func (r *receiver) changedLocked(event ledger.Event) {
	rec := event.In
	change := StatusChange{ID: exportID(rec.Ref), Received: true, Status: Status(event.Stat)}
	if in := r.inboundLocked(rec); in != nil {
		change.Header = in.entity.Header
		change.name(in.subjectLocked())
	}
	change.Cause = entityError(rec.Ref, event.Cause)
	if event.Stat.Final() {
		change.Err = entityError(rec.Ref, rec.Err)
	}
	r.engine.notifier.statusLocked(change)
}
