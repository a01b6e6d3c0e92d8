package pipestream

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A sending is one trip of a Pool's leaf to one processor.
type sending struct {
	// These do not change, and the connection reads them too.
	delivery *delivery
	load     *load
	policy   Policy // is resolved
	retries  int    // counts the attempts that failed before it
	// poolRetries says that the Pool makes the policy's retries. A processor that cannot
	// be told their count makes them itself, or its Handler would never see that rise.
	poolRetries bool
	began       time.Time

	// tree is its document on the connection, once it has one.
	tree atomic.Pointer[Tree]

	// These say what came of it.
	err       error
	failure   *Error // is err, if that is an Error
	announced bool   // the leaf was given an ID
	refused   bool   // the connection was draining
	lost      bool   // the connection ended
	recalled  bool   // the leaf was taken back from a member that hangs
	wasted    bool   // it failed at a benched member, and another can take it
}

func (d *delivery) newSending() *sending {
	s := &sending{
		delivery: d,
		load:     d.load,
		policy:   d.policyAt(d.load),
		retries:  d.retries,
		began:    time.Now(),
	}
	asksForRetries := s.policy.OnFailure == Retry || s.policy.OnTimeout == Retry
	s.poolRetries = asksForRetries && (s.load.revised || d.isProbe)
	d.sendings++
	return s
}

// interrupted reports whether the sending ended without the processor's verdict.
func (s *sending) interrupted() bool {
	return s.refused || s.lost || s.recalled
}

// allowsRetry reports whether the Pool retries the leaf if the sending ends with failure.
func (s *sending) allowsRetry(failure *Error) bool {
	if !s.poolRetries || !failure.Remote || s.retries >= s.policy.Retries {
		return false
	}
	if errors.Is(failure, ErrPermanent) || errors.Is(failure, family.ErrRetried) {
		return false
	}
	if failure.Status == StatusAbandoned {
		return s.policy.OnTimeout == Retry
	}
	return failure.Status == 0 && s.policy.OnFailure == Retry
}

// header returns the leaf's header. A processor that makes retries itself is left those that remain.
func (s *sending) header() Header {
	h := s.delivery.header
	if s.load.revised || h.Policy == nil {
		return h
	}
	left := s.policy.Retries - s.retries
	h.Policy = new(*h.Policy)
	if s.poolRetries || left <= 0 {
		h.Policy.Retries = -1
	} else if s.retries > 0 {
		h.Policy.Retries = left
	}
	return h
}

// run sends the leaf, and enters what came of that in the member's record. The result is the caller's to close.
func (s *sending) run(ctx context.Context) *answer {
	b := s.delivery.balancer
	b.update(s.beginLocked)
	watched, unwatch := s.watch(ctx)
	result, err := s.sendAlone(watched)
	unwatch()

	s.recalled = err != nil && errors.Is(context.Cause(watched), errRecalled)
	if s.recalled {
		err = exportError(errRecalled)
	}
	s.err = err
	if shared, ok := errors.AsType[*Error](err); ok {
		// A connection's errors are shared, so the processor is named in a copy.
		s.failure = new(*shared)
		s.failure.Processor = s.load.member.uri
		s.refused = shared.Code == CodeDraining && !shared.Remote
		s.lost = lostWith(s.load.conn, shared)
	}

	givenUp := context.Cause(ctx)
	b.update(func() { s.endLocked(givenUp) })
	return result
}

// sendAlone sends the leaf as a root, and waits for its end.
func (s *sending) sendAlone(ctx context.Context) (*answer, error) {
	t, err := s.load.conn.documents.dehydrateUnseen(ctx)
	if err != nil {
		return nil, err
	}
	defer t.Cancel(nil) // That lets go of all but the leaf, once it has been taken.
	t.origin = s.delivery.leaf.place(nil)
	t.retries = s.delivery.leaf.doc.root.tree.retries
	t.sending = s
	s.tree.Store(t)

	borrowed := *s.delivery.payload
	borrowed.borrowed = true
	if err := t.sendLeaf(ctx, s.header(), &borrowed, false); err != nil {
		return nil, err
	}
	s.announced = true
	t.Seal()
	leaf, err := t.doc.next(ctx)
	if err != nil {
		return nil, err
	}
	return leaf.result, leaf.err
}

// inTransit reports whether the leaf or its result is on its way. The caller must not hold the balancer's mutex.
func (s *sending) inTransit() bool {
	t := s.tree.Load()
	if t == nil {
		return false
	}
	e := s.load.conn.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	leaf := t.open.first
	if leaf == nil {
		return false
	}
	o, ok := leaf.transfer.(*outbound)
	return ok && e.ledger.InTransit(o.rec)
}

func (s *sending) beginLocked() {
	m := s.load.member
	m.inFlight++
	s.delivery.latest = s
	if !s.load.revised && !m.warnedOfPieces && s.delivery.leaf.isPiece() {
		m.warnedOfPieces = true
		m.balancer.noticeLocked(slog.LevelWarn, "pipestream: a processor of the pool cannot be told that a payload is only a piece, so it must not run a sink", m, nil)
	}
}

// endLocked enters the sending in the member's record. givenUp is why the leaf's sender gave it up, or nil.
func (s *sending) endLocked(givenUp error) {
	d := s.delivery
	m := s.load.member
	m.inFlight--
	if d.isProbe {
		m.health.probing = false
	}

	switch {
	case s.err == nil:
		s.completedLocked()
	case s.refused:
		s.load.retireLocked(s.failure)
	case s.failure != nil && givenUp == nil:
		s.failedLocked()
	case errors.Is(givenUp, context.DeadlineExceeded):
		s.expiredLocked(givenUp)
	}
}

// expiredLocked counts a sender's deadline against a member that has been silent since it got the leaf.
// Without a policy's timeout, that is the only sign of a member that hangs.
func (s *sending) expiredLocked(cause error) {
	m := s.load.member
	if !s.announced || m.health.lastOutcome.After(s.began) {
		return
	}
	m.failed++
	m.lastErr = exportError(asFault(cause, wire.Canceled))
	m.balancer.blameLocked(m)
	if s.delivery.isProbe {
		m.health.delayProbe(time.Since(s.began))
	}
}

func (s *sending) completedLocked() {
	m := s.load.member
	m.complete++
	// Only work that was done is measured, or failing fast would earn a member more parts.
	s.load.measureLocked(time.Since(s.began))
	m.health.lastOutcome = time.Now()
	m.balancer.creditLocked(m)

	if leaf := s.delivery.leaf; s.load.revised && leaf.isPiece() {
		leaf.doc.root.tree.piecesAccepted = true
	}
}

func (s *sending) failedLocked() {
	d := s.delivery
	b := d.balancer
	m := s.load.member
	m.failed++
	m.lastErr = s.failure

	if s.lost {
		// The loss of a connection is one failure, however many parts that had.
		if s.announced && !s.load.blamed {
			s.load.blamed = true
			b.blameLocked(m)
		}
		s.load.retireLocked(s.failure)
		return
	}
	if s.recalled {
		m.health.distrust()
	} else {
		m.health.lastOutcome = time.Now()
	}

	// A Handler that has judged its input is working.
	isInputsFault := errors.Is(s.failure, ErrPermanent) || s.failure.Code == CodeDeferred
	if isInputsFault {
		return
	}
	if d.failedAt[m] == 0 {
		b.blameLocked(m)
	}
	if d.failedAt == nil {
		d.failedAt = make(map[*member]int)
	}
	d.failedAt[m]++

	if d.isProbe {
		m.health.delayProbe(time.Since(s.began))
	}
	s.wasted = m.health.standing == benched && s.failure.Claim == nil && b.anyTrustedLocked(hopelessStreak)
}

// poolSending returns the sending of a Pool's leaf that o is, or nil.
func (o *outbound) poolSending() *sending {
	if o.part == nil {
		return nil
	}
	return o.part.doc.root.tree.sending
}

// isRetriedByPool reports whether o has ended with a verdict after which its Pool makes another attempt.
func (o *outbound) isRetriedByPool(fault *wire.Error) bool {
	s := o.poolSending()
	if s == nil || fault == nil {
		return false
	}
	failure, ok := errors.AsType[*Error](exportError(fault))
	return ok && s.allowsRetry(failure)
}
