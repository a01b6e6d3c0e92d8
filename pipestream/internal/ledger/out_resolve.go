package ledger

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// outStatus takes a processor's status. Only the final one counts, so those
// before it may be missing, repeated or out of order.
func (l *Ledger) outStatus(o *Out, status wire.Status, detail wire.Detail) {
	stat := status.Stat
	if !stat.Final() {
		if stat.Pauses() {
			l.voidResults(o)
		}
		l.changed(o, status)
		return
	}
	if stat == wire.Complete && o.owesDigest(l.cfg.Extension) {
		l.Close(wire.Errorf(wire.Integrity, "entity %v is COMPLETE without a digest of scope %d", o.Ref, o.childScope.id))
		return
	}
	o.scope.finals.add(o.ID, stat)
	l.setStatus(o, stat)
	if stat == wire.Complete {
		if o.Err != nil && o.Err.Remote { // it stopped the stream because it had all it needed
			o.Err = nil
		}
		o.gated = true
		l.waitAtGate(gate{out: o})
		return
	}
	switch {
	case o.Err != nil && !o.Err.Remote:
	case detail.Ref == o.Ref:
		o.Err = &wire.Error{Code: detail.Code, Reason: detail.Reason, Remote: true}
	case o.Err == nil:
		o.Err = &wire.Error{Code: wire.Unknown, Reason: "it is " + stat.String() + ", with no cause given", Remote: true}
	}
	if stat != wire.Failed {
		ending := *o.Err
		ending.Stat, ending.Claim = stat, status.Claim
		o.Err = &ending
	}
	l.abandon(o)
}

func (o *Out) owesDigest(extension bool) bool {
	return extension && o.children != nil && o.childScope.id != 0 && o.Digest == nil && !o.unverifiable
}

func (l *Ledger) setStatus(o *Out, stat wire.Stat) {
	if o.Status = stat; o.parent != nil {
		o.parent.children.finals.add(o.ID, stat)
		o.parent.finalsOwed--
	}
}

// checkRepeatedFinal refuses a processor that changes its mind.
func (l *Ledger) checkRepeatedFinal(s wire.Status) {
	scope := l.outScopes.get(s.Scope)
	if scope == nil || !s.Stat.Final() || l.in(s.Ref) != nil || l.isOver(s.Ref) {
		return
	}
	if was, ok := scope.finals.get(s.ID); ok && was != s.Stat {
		l.Close(wire.Errorf(wire.EntityInvalid, "entity %v is %v after it was %v", s.Ref, s.Stat, was))
	}
}

// verifyDigest checks a digest against the statuses that we saw, and reports
// whether it was about a scope of ours.
func (l *Ledger) verifyDigest(got wire.Digest) bool {
	s := l.outScopes.get(got.Scope)
	if s == nil || s.owner == nil {
		return false
	}
	o := s.owner
	if !o.sealed || o.finalsOwed > 0 {
		if l.cfg.Extension {
			l.Close(wire.Errorf(wire.Integrity, "the digest of scope %d came before the scope was complete", got.Scope))
		}
		return false
	}
	want := o.children.finals.digest(got.Scope)
	switch {
	case o.unverifiable:
	case got.Processed != want.Processed || got.Processed > 0 && got.Root != want.Root:
		l.Close(wire.Errorf(wire.Integrity, "the digest of scope %d has %d entities and the root %x, and we have %d and %x",
			got.Scope, got.Processed, got.Root, want.Processed, want.Root))
	default:
		o.Digest = &want
	}
	return true
}

// Withdraw cancels o and all below it. Its ID stays taken until the processor
// answers, or the timeout passes.
func (l *Ledger) Withdraw(o *Out, cause *wire.Error) {
	// In scope 0 only its header ties a child to its parent, and that may never
	// arrive now. The parent must not complete without it.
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

func (l *Ledger) withdraw(o *Out, cause *wire.Error) {
	if o.resolved || o.withdrawn {
		return
	}
	o.Err = cmp.Or(o.Err, cause)
	l.abandon(o)
}

// abandon ends all that hangs on an entity that has failed: children first.
func (l *Ledger) abandon(o *Out) {
	if !o.withdrawn {
		o.withdrawn = true
		l.events = append(l.events, Event{Kind: Withdrawn, Out: o})
		if o.children != nil {
			l.withdrawChildren(o, &wire.Error{Code: wire.Canceled, Reason: o.Err.Reason, Cause: o.Err.Cause})
		}
		if o.Status == 0 {
			l.tell(o, wire.Failed)
			o.deadline = l.after(l.cfg.Timeout)
		}
	}
	if !o.wantsResults() {
		for _, result := range o.Results {
			l.Fail(result, errResultVoid)
		}
	}
	l.settle(o)
}

// withdrawChildren spares those that have completed, and only await their results.
func (l *Ledger) withdrawChildren(o *Out, cause *wire.Error) {
	for _, child := range byID(o.children.open.Values()) {
		switch isParent := child.children != nil; {
		case child.Status == 0 || isParent && !child.sealed:
			l.withdraw(child, cause)
		case isParent:
			l.withdrawChildren(child, cause)
		}
	}
}

var errResultVoid = wire.Errorf(wire.Canceled, "the input that it answers has ended")

// wantsResults is true as long as o may yet succeed, which it may after the
// peer stopped its stream.
func (o *Out) wantsResults() bool { return o.Err == nil || o.Err.Remote && o.Status == 0 }

// writeOff fails o without the processor's word.
func (l *Ledger) writeOff(o *Out, cause *wire.Error) {
	if o.Status != 0 {
		return
	}
	if l.setStatus(o, wire.Failed); o.parent != nil {
		o.parent.unverifiable = true
	}
	o.Err = cmp.Or(o.Err, cause)
	l.abandon(o)
}

func (l *Ledger) expireOut(s *outScope) {
	for _, o := range s.open.all() {
		if o.Status == 0 && l.due(o.deadline) {
			l.writeOff(o, wire.Errorf(wire.TimedOut, "the peer has an open entity of the same name (Options.Timeout)"))
		}
	}
	l.checkOutSyncs(s)
}

// settle resolves o if nothing is left to wait for. That frees its ID.
func (l *Ledger) settle(o *Out) {
	if o.resolved || o.Status == 0 || o.gated || slices.ContainsFunc(o.Results, (*In).isOpen) {
		return
	}
	if o.children != nil {
		// A plain peer takes a parent for a leaf, and completes it early.
		if o.children.open.Len() > 0 || !o.sealed && o.Err == nil {
			return
		}
		o.Err = cmp.Or(o.Err, o.children.verdict(o.policy))
		l.freeScope(o.childScope)
	}
	for _, result := range o.Results {
		if o.Err == nil && result.Err != nil {
			o.Err = &wire.Error{Code: result.Err.Code, Reason: "its result: " + result.Err.Reason, Cause: result.Err.Cause}
		}
	}

	o.resolved = true
	o.scope.open.remove(o.ID)
	o.scope.finals.forget(o.scope.cursor())
	l.Sent.close(o.Err)
	l.countOpen(o.answers, o.children != nil, -1)
	l.changed(o, wire.Status{Stat: o.outcome()})
	l.events = append(l.events, Event{Kind: Resolved, Out: o})

	// A plain peer may have no use for results, and is free to refuse them.
	if o.answers != nil && o.Err != nil && l.cfg.Extension && o.attempt == o.answers.Attempt {
		l.Fail(o.answers, wire.Errorf(o.Err.Code, "its result was not taken: %s", o.Err.Reason))
	}
	l.checkOutSyncs(o.scope)
	if o.parent != nil {
		o.parent.children.close(&o.sibling, o.Err == nil)
		l.settle(o.parent)
	}
}

// outcome is the final status as this end judges it.
func (o *Out) outcome() wire.Stat {
	if o.Err == nil {
		return wire.Complete
	}
	return cmp.Or(o.Err.Stat, wire.Failed)
}

// Resolved reports whether the event of that name has been given.
func (o *Out) Resolved() bool { return o.resolved }

func (l *Ledger) openOuts() (open []*Out) {
	for _, s := range l.outScopes.all() {
		open = append(open, s.open.all()...)
	}
	return open
}

// An entity is an *In or an *Out.
type entity interface {
	comparable
	id() uint32
}

func (o *Out) id() uint32 { return o.ID }
func (e *In) id() uint32  { return e.ID }

// CompareIDs orders entities of one scope as their originator sent them.
func CompareIDs[E entity](a, b E) int {
	switch {
	case a.id() == b.id():
		return 0
	case isBefore(a.id(), b.id()):
		return -1
	}
	return 1
}

func byID[E entity](list []E) []E {
	slices.SortFunc(list, CompareIDs)
	return list
}
