package ledger

import (
	"cmp"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Done says that e's payload was verified and, if e is a leaf, handled. For a
// parent that was Gathered, Done says that the caller's work on the parent is done.
func (l *Ledger) Done(e *In) {
	e.verified = true
	if e.IsParent() && !e.rehydrating {
		l.tryRehydrate(e)
		return
	}
	l.finish(e, nil, withStatus)
}

// Fail ends e with the status that err has, or FAILED, and fails all below e.
// Fail does nothing if e is final already.
func (l *Ledger) Fail(e *In, err *wire.Error) {
	l.finish(e, err, withStatus)
}

// A finishMode says whether the peer is told that its entity has ended.
type finishMode bool

const (
	withStatus finishMode = true
	silently   finishMode = false // for an entity that the peer is done with
)

// finish gives e its final status, which is COMPLETE if err is nil. Every entity
// of the peer's ends here, once.
func (l *Ledger) finish(e *In, err *wire.Error, mode finishMode) {
	if !e.isOpen() {
		return
	}
	e.Status = finalStat(err)
	e.Err = err

	s := e.scope
	s.open.remove(e.ID)
	s.markEnded(e.ID, l.cfg.Window)
	l.Received.close(err)
	l.stopWaiting(e)
	l.endChildren(e)

	if mode == withStatus {
		status := wire.Status{Stat: e.Status}
		if err != nil {
			status.Claim = err.Claim
		}
		l.sendDetail(e, err)
		l.sendInStatus(e, status)
	}
	l.emit(Event{Kind: Ended, In: e})
	l.sendHeldStatuses(e.Ref)

	if err != nil {
		for _, result := range e.results {
			l.withdraw(result, errResultVoid)
		}
	}

	// Whatever waited for e may be able to go on.
	l.recheckInSyncs(e)
	if e.Parent != nil {
		l.noteAdvance(e.ReplyTo)
		l.childEnded(e)
	} else if e.ReplyTo != nil {
		l.tryResolve(e.ReplyTo)
	}
	l.openGates()
}

// finalStat returns the status of an entity that ends with err, which is nil for success.
func finalStat(err *wire.Error) wire.Stat {
	if err == nil {
		return wire.Complete
	}
	return cmp.Or(err.Stat, wire.Failed)
}

// stopWaiting takes an entity that has ended off the lists where it waited.
func (l *Ledger) stopWaiting(e *In) {
	l.stopTimer(&e.timer)
	l.stopExpectingHeader(e)
	l.stopExpectingParent(e)
	if e.gated {
		l.removeGate(e.sealedAt)
	}
	if e.hasHeader && !e.started {
		e.scope.held = deleteItem(e.scope.held, e)
		deleteEntityAt(l.orphans, e.links.Parent, e)
	}
	if e.unparented {
		l.keepStray(e)
	}
}

// endChildren fails the children of an entity that has ended, and frees their scope.
func (l *Ledger) endChildren(e *In) {
	for _, child := range l.takeOrphans(e.Ref) {
		l.clearUnparented(child)
		l.Fail(child, errParentEnded)
	}
	if !e.IsParent() {
		return
	}

	deleteEntityAt(l.plainParents, e.ID, e)
	for _, child := range sortByID(e.children.openChildren()) {
		l.Fail(child, errParentEnded)
	}
	l.manifestBytes -= e.children.finals.size()
	if s := e.childScope; s != nil {
		s.parents = deleteItem(s.parents, e)
		if s.owner == e {
			s.owner = nil
		}
		l.resetIfFinished(s)
	}
}
