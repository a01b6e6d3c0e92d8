package pipestream

import (
	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/freelist"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A sender gives our entities their streams and IDs, and keeps their records until they are resolved.
type sender struct {
	engine   *engine
	quic     *quic.Conn
	payloads *payloadStore
	// free is the connection's own, so that nothing of one peer's passes to another.
	free freelist.List[outbound]

	// The engine's mutex guards these.
	unresolved      map[*ledger.Out]*outbound
	unsentBytes     int64  // of the payloads that are being written in the background
	headerBytes     int64  // is the memory of the unresolved leaves' headers, results aside
	resolvedResults uint64 // counts the results, and parts of results, that are resolved
	queues          sendQueues
	syncs           map[*ledger.Sync]chan struct{} // are closed when the barrier or checkpoint ends
	nextStream      *quic.SendStream               // has been opened ahead of its entity, or is nil
	fetching        bool                           // a goroutine is waiting for the peer to allow nextStream
}

func newSender(e *engine, qc *quic.Conn) *sender {
	return &sender{
		engine:     e,
		quic:       qc,
		payloads:   newPayloadStore(&e.opts),
		unresolved: make(map[*ledger.Out]*outbound),
		syncs:      make(map[*ledger.Sync]chan struct{}),
	}
}

// maxUnsent is how far unsentBytes may rise before leaves have to wait. It leaves
// half of the memory for parts that are being read, and for results.
func (s *sender) maxUnsent() int64 {
	return s.engine.opts.BufferBytes / 2
}

// maxHeaderBytes is how far headerBytes may rise before leaves have to wait. A peer holds
// each header twice, so this keeps them within half the budget of one that has our options.
func (s *sender) maxHeaderBytes() int64 {
	return s.engine.opts.headerBudget() / 4
}

// outboundLocked returns the record for rec. That is nil if rec is nil or resolved.
func (s *sender) outboundLocked(rec *ledger.Out) *outbound {
	return s.unresolved[rec]
}

// withdrawnLocked resets the stream of an entity that has failed.
func (s *sender) withdrawnLocked(rec *ledger.Out) {
	s.outboundLocked(rec).stream.CancelWrite(quic.StreamErrorCode(wire.Canceled))
}

// changedLocked reports a new status of one of our entities.
func (s *sender) changedLocked(event ledger.Event) {
	notifier := s.engine.notifier
	rec := event.Out
	o := s.outboundLocked(rec)
	if event.Stat.Pauses() {
		o.dropVoidRepliesLocked()
		notifier.pausedLocked(o, event.Yield)
	}

	change := StatusChange{ID: exportID(rec.Ref), Status: Status(event.Stat), Header: o.header}
	about := subjectOfPart(o.part)
	change.name(about)
	if event.Stat == wire.Retrying {
		change.Cause = entityError(rec.Ref, event.Cause)
		notifier.peerRetriesLocked(about, change.Cause)
	}
	if event.Stat.Final() && o.isRetriedByPool(rec.Err) {
		change.Status = StatusRetrying
		change.Cause = entityError(rec.Ref, rec.Err)
	} else if event.Stat.Final() {
		change.Err = entityError(rec.Ref, rec.Err)
	}
	notifier.statusLocked(change)
}

// resolvedLocked takes the ledger's last word on an entity, and passes it on to the entity's tree.
func (s *sender) resolvedLocked(rec *ledger.Out) {
	e := s.engine
	o := s.unresolved[rec]
	delete(s.unresolved, rec)
	s.headerBytes -= o.headerBytes
	e.receiver.headerBytes -= o.replyHeaderBytes
	if o.plan.Answers != nil {
		s.resolvedResults++
	}
	if !o.written.Load() {
		o.stream.CancelWrite(quic.StreamErrorCode(wire.Canceled))
	}

	if s.cutOffLocked(o) {
		e.unconfirmed = append(e.unconfirmed, Unconfirmed{ID: exportID(rec.Ref), Header: o.header})
	}

	s.signalResolvedLocked(o)
	if o.part != nil {
		o.part.resolveLocked(rec.Err, newAnswer(o.replies))
	}
	if o.released.Load() && !o.notifying {
		s.reuseLocked(o)
	}
}

// cutOffLocked reports whether a resolved entity is one that a shutdown has to name.
func (s *sender) cutOffLocked(o *outbound) bool {
	closed := s.engine.ledger.Err()
	if closed == nil || o.rec.Err == nil {
		return false
	}
	// The draft does not oblige a peer to confirm results, so a plain
	// peer is taken to have its own unless it became unreachable.
	isPlainPeersResult := o.part == nil && !s.engine.limits.Extension
	return !isPlainPeersResult || closed.Code == wire.IdleTimeout
}

// reuseLocked keeps the records of a leaf that is resolved, as far as nothing else points to them.
func (s *sender) reuseLocked(o *outbound) {
	if o.rec.Reusable() {
		s.engine.ledger.ReuseOut(o.rec)
	}
	// Unless its result is discarded, the part still waits in its document's queue.
	if doc := o.part.doc; doc.discard {
		doc.set.freeParts.Put(o.part)
	}
	s.free.Put(o)
}
