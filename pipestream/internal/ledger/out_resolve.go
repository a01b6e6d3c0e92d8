package ledger

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// tryResolve resolves o if nothing is left to wait for, which frees o's ID.
// Every entity of ours ends here, once.
func (l *Ledger) tryResolve(o *Out) {
	if o.resolved || o.Status == 0 || o.gated {
		return
	}
	if slices.ContainsFunc(o.Results, (*In).isOpen) {
		return
	}
	isParent := o.children != nil
	if isParent {
		// A plain peer takes a parent for a leaf, and completes it before it is sealed.
		mayGrow := !o.sealed && o.Err == nil
		if mayGrow || len(o.children.open) > 0 {
			return
		}
		o.Err = cmp.Or(o.Err, o.children.verdict(o.policy))
		o.childScope.noteOwnersEnd(o)
		l.freeScope(o.childScope)
	}
	if o.Err == nil {
		o.Err = o.resultFailure()
	}

	o.resolved = true
	s := o.scope
	s.open.remove(o.ID)
	s.finals.forget(s.cursor())
	l.Sent.close(o.Err)
	l.countOpen(o.answers, isParent, -1)
	l.unresolvedBytes -= o.size
	l.emitOutChanged(o, wire.Status{Stat: finalStat(o.Err)})
	l.emit(Event{Kind: Resolved, Out: o})

	// A result of the current attempt that fails takes its input with it. But a
	// plain peer may have no use for results, and is free to refuse them.
	isCurrentResult := o.answers != nil && o.attempt == o.answers.Attempt
	if isCurrentResult && o.Err != nil && l.cfg.Extension {
		l.Fail(o.answers, wire.Errorf(o.Err.Code, "its result was not taken: %s", o.Err.Reason))
	}

	// Whatever waited for o may be able to go on.
	l.noteAdvance(o)
	l.recheckOutSyncs(o)
	if o.parent != nil {
		o.parent.children.close(o, o.Err == nil)
		l.tryResolve(o.parent)
	}
}

// resultFailure returns the error that o gets from its first failed result, or nil.
func (o *Out) resultFailure() *wire.Error {
	for _, result := range o.Results {
		if err := result.Err; err != nil {
			return &wire.Error{Code: err.Code, Reason: "its result: " + err.Reason, Cause: err.Cause}
		}
	}
	return nil
}
