package ledger

import (
	"cmp"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Withdraw cancels o and all below it. The ID of o stays taken until the
// processor answers, or the timeout passes.
func (l *Ledger) Withdraw(o *Out, cause *wire.Error) {
	// In scope 0 only a child's header ties it to its parent, and that header
	// may never arrive. The parent must not complete without the child.
	if o.parent != nil && o.Scope == 0 && !o.resolved {
		o = o.parent
	}
	l.withdraw(o, cause)
}

// Stopped takes note that the peer stopped o's stream.
func (l *Ledger) Stopped(o *Out, code wire.Code) {
	if o.Status == 0 {
		l.withdraw(o, &wire.Error{Code: code, Reason: "its stream was stopped", Remote: true})
	}
}

// withdraw cancels o and all below it, but never o's parent. An earlier error of o's is kept.
func (l *Ledger) withdraw(o *Out, cause *wire.Error) {
	if o.resolved || o.withdrawn {
		return
	}
	o.Err = cmp.Or(o.Err, cause)
	l.abandon(o)
}

// failLocally gives o the final status FAILED without waiting for its processor's.
func (l *Ledger) failLocally(o *Out, cause *wire.Error) {
	if o.Status != 0 {
		return
	}
	l.setFinalStatus(o, wire.Failed)
	if o.parent != nil {
		o.parent.unverifiable = true
	}
	o.Err = cmp.Or(o.Err, cause)
	l.abandon(o)
}

// abandon ends the stream, the children and the results of an entity that has
// failed. o.Err must be set.
func (l *Ledger) abandon(o *Out) {
	if !o.withdrawn {
		o.withdrawn = true
		l.emit(Event{Kind: Withdrawn, Out: o})
		if o.children != nil {
			l.withdrawChildren(o, &wire.Error{Code: wire.Canceled, Reason: o.Err.Reason, Cause: o.Err.Cause})
		}
		if o.Status == 0 {
			l.sendOutStatus(o, wire.Failed)
			l.awaitAnswer(o)
		}
	}
	if !o.wantsResults() {
		for _, result := range o.Results {
			l.Fail(result, errResultVoid)
		}
	}
	l.tryResolve(o)
}

// withdrawChildren withdraws all below o, except for the entities that have
// completed and only await their results.
func (l *Ledger) withdrawChildren(o *Out, cause *wire.Error) {
	for _, child := range sortByID(o.children.openChildren()) {
		isParent := child.children != nil
		unfinished := child.Status == 0 || (isParent && !child.sealed)
		if unfinished {
			l.withdraw(child, cause)
		} else if isParent {
			l.withdrawChildren(child, cause)
		}
	}
}
