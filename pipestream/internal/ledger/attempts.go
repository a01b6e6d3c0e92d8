package ledger

import (
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A leaf may be attempted several times, with a RETRYING or YIELDED between
// attempts. An attempt that is given up may have begun to send a result. That
// result is void, and its failure does not fail the input.

// Pause ends e's current attempt with RETRYING, for which cause says why, or
// with YIELDED. The peer is told only if it can know of that.
func (l *Ledger) Pause(e *In, status wire.Status, cause *wire.Error) {
	if !e.isOpen() {
		return
	}
	if l.tellsOfPauses(e) {
		l.sendDetail(e, cause)
		before := len(l.events)
		l.sendInStatus(e, status)
		l.explainEvents(before, cause)
	}

	void := e.results
	e.results = nil
	e.Attempt++
	for _, result := range void {
		l.withdraw(result, errResultVoid)
	}
}

// tellsOfPauses reports whether e can have RETRYING and YIELDED. A plain peer expects neither of a parent.
func (l *Ledger) tellsOfPauses(e *In) bool {
	return l.cfg.Layer >= 2 && (l.cfg.Extension || !e.IsParent())
}

// explainEvents gives a pause's cause to the events from an index on, which are its Changed or none.
func (l *Ledger) explainEvents(from int, cause *wire.Error) {
	for i := from; i < len(l.events); i++ {
		l.events[i].Cause = cause
	}
}

// Suspend sends YIELDED for an attempt that waits and then goes on, and reports whether it did.
// It does not once a result has been announced, which the peer would take to be void.
func (l *Ledger) Suspend(e *In, status wire.Status) bool {
	if !e.isOpen() || !l.tellsOfPauses(e) || len(e.results) > 0 {
		return false
	}
	l.sendInStatus(e, status)
	return true
}

// Proceed says that e's next attempt has begun.
func (l *Ledger) Proceed(e *In) {
	if e.isOpen() && l.tellsOfPauses(e) {
		l.sendInStatus(e, wire.Status{Stat: wire.Processing})
	}
}

// ResultsTaken reports whether the peer has accepted or refused each of e's
// results. A plain peer may do neither, and so is not waited for.
func (l *Ledger) ResultsTaken(e *In) bool {
	if !l.cfg.Extension {
		return true
	}
	return !slices.ContainsFunc(e.results, func(o *Out) bool { return !o.resolved })
}

// voidResults drops the results that the peer announced before it paused o.
func (l *Ledger) voidResults(o *Out) {
	if !l.cfg.Extension {
		return
	}
	o.pausedAt = l.position

	results := o.Results
	o.Results = nil
	for _, result := range results {
		if result.announcedAt == 0 {
			// The result's stream has overtaken the pause, and its PENDING is yet to come.
			o.Results = append(o.Results, result)
		} else {
			l.Fail(result, errResultVoid)
		}
	}
}
