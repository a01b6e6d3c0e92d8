package ledger

import (
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A leaf may be attempted several times, with a RETRYING or YIELDED between
// attempts. An attempt that is given up may have begun to send a result. That
// is void, and its failure does not fail the input.

// Pause ends e's current attempt with RETRYING, for which cause says why, or
// with YIELDED. Below Layer 2 the peer is not told.
func (l *Ledger) Pause(e *In, status wire.Status, cause *wire.Error) {
	if !e.isOpen() {
		return
	}
	if l.cfg.Layer >= 2 {
		l.explain(e, cause)
		l.report(e, status)
	}
	void := e.results
	e.results = nil
	e.Attempt++
	for _, result := range void {
		l.withdraw(result, errResultVoid)
	}
}

// Proceed says that e's next attempt has begun.
func (l *Ledger) Proceed(e *In) {
	if e.isOpen() && l.cfg.Layer >= 2 {
		l.report(e, wire.Status{Stat: wire.Processing})
	}
}

// ResultsTaken reports whether the peer has had its say on all of e's results.
// A plain peer is not known to have one.
func (l *Ledger) ResultsTaken(e *In) bool {
	return !l.cfg.Extension || !slices.ContainsFunc(e.results, func(o *Out) bool { return !o.resolved })
}

// voidResults drops what was announced in answer to o before its pause.
func (l *Ledger) voidResults(o *Out) {
	if !l.cfg.Extension {
		return
	}
	all := o.Results
	o.pausedAt, o.Results = l.position, nil
	for _, result := range all {
		if result.announced == 0 { // its stream has overtaken the pause
			o.Results = append(o.Results, result)
		} else {
			l.Fail(result, errResultVoid)
		}
	}
}

// explain gives the cause of the status that is about to be sent.
func (l *Ledger) explain(e *In, cause *wire.Error) {
	if cause != nil && l.cfg.Extension {
		l.Send(wire.Detail{Ref: e.Ref, Code: cause.Code, Reason: cause.Reason})
	}
}

// report sends a status as e's processor.
func (l *Ledger) report(e *In, status wire.Status) {
	if status.Ref, status.Depth = e.Ref, e.depth; l.err == nil {
		l.outbox = status.Append(l.outbox)
	}
	if l.cfg.ReportAll && e.ReplyTo == nil && e.links.ReplyTo.ID == 0 {
		l.events = append(l.events, Event{Kind: Changed, In: e, Stat: status.Stat})
	}
}

func (l *Ledger) changed(o *Out, status wire.Status) {
	if (l.cfg.ReportAll || status.Stat.Pauses()) && o.answers == nil {
		l.events = append(l.events, Event{Kind: Changed, Out: o, Stat: status.Stat, Yield: status.Yield})
	}
}
