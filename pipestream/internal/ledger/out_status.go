package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// receiveOutStatus takes a status from o's processor, with the DETAIL that came
// just before it, if any. Only the final status counts, so the earlier ones may
// be missing, repeated or out of order.
func (l *Ledger) receiveOutStatus(o *Out, status wire.Status, detail wire.Detail) {
	stat := status.Stat
	l.noteStatus(o, stat)
	if !stat.Final() {
		if stat.Pauses() {
			l.voidResults(o)
		}
		before := len(l.events)
		l.emitOutChanged(o, status)
		if stat == wire.Retrying && detail.Ref == o.Ref {
			l.explainEvents(before, detail.Fault())
		}
		return
	}
	if stat == wire.Complete && l.cfg.Extension && o.lacksDigest() {
		l.Close(wire.Errorf(wire.Integrity, "entity %v is COMPLETE without a digest of scope %d", o.Ref, o.childScope.id))
		return
	}

	o.scope.finals.add(o.ID, stat)
	l.setFinalStatus(o, stat)
	if stat != wire.Complete {
		o.Err = o.failureFor(status, detail)
		l.abandon(o)
		return
	}

	if o.Err != nil && o.Err.Remote {
		// The processor stopped the stream because it had all that it needed.
		o.Err = nil
	}
	o.gated = true
	l.waitAtGate(gate{out: o})
}

// failureFor returns o's error for a final status other than COMPLETE. A cause
// of our own comes first, then the DETAIL, and then the code that stopped o's stream.
func (o *Out) failureFor(status wire.Status, detail wire.Detail) *wire.Error {
	err := o.Err
	failedHere := err != nil && !err.Remote
	if !failedHere && detail.Ref == o.Ref {
		err = detail.Fault()
	}
	if err == nil {
		reason := "it is " + status.Stat.String() + ", with no cause given"
		err = &wire.Error{Code: wire.Unknown, Reason: reason, Remote: true}
	}
	if status.Stat == wire.Failed {
		return err
	}

	// Other entities may share err, so the status goes on a copy.
	withStat := *err
	withStat.Stat = status.Stat
	withStat.Claim = status.Claim
	return &withStat
}

// lacksDigest reports whether o is a parent whose digest we could verify, and have not.
func (o *Out) lacksDigest() bool {
	hasOwnScope := o.children != nil && o.childScope.id != 0
	return hasOwnScope && o.Digest == nil && !o.unverifiable
}

// setFinalStatus records o's final status, in its parent's manifest too.
func (l *Ledger) setFinalStatus(o *Out, stat wire.Stat) {
	l.stopTimer(&o.timer)
	o.Status = stat
	if o.parent != nil {
		o.parent.children.finals.add(o.ID, stat)
		o.parent.finalsOwed--
	}
}

// checkRepeatedFinal closes the connection if the processor gives one of our
// entities a second final status that differs from the first.
func (l *Ledger) checkRepeatedFinal(status wire.Status) {
	s := l.outScopes.get(status.Scope)
	if s == nil || !status.Stat.Final() {
		return
	}
	if l.in(status.Ref) != nil || l.hasEnded(status.Ref) {
		return // The status may be about the peer's entity of the same name.
	}
	if was, ok := s.finals.get(status.ID); ok && was != status.Stat {
		l.Close(wire.Errorf(wire.EntityInvalid, "entity %v is %v after it was %v", status.Ref, status.Stat, was))
	}
}

// verifyDigest checks a digest against the statuses that we saw, and reports
// whether the digest was about a scope of ours.
func (l *Ledger) verifyDigest(got wire.Digest) (ours bool) {
	s := l.outScopes.get(got.Scope)
	if s == nil || s.owner == nil {
		return false
	}
	o := s.owner
	if !o.sealed || o.finalsOwed > 0 {
		// A plain peer may mean a scope of its own with the same ID.
		if l.cfg.Extension {
			l.Close(wire.Errorf(wire.Integrity, "the digest of scope %d came before the scope was complete", got.Scope))
		}
		return false
	}
	if o.unverifiable {
		return true
	}

	want := o.children.finals.digest(got.Scope)
	// The root of an empty scope is not compared.
	rootDiffers := got.Processed > 0 && got.Root != want.Root
	if got.Processed != want.Processed || rootDiffers {
		l.Close(wire.Errorf(wire.Integrity,
			"the digest of scope %d has %d entities and the root %x, and we have %d and %x",
			got.Scope, got.Processed, got.Root, want.Processed, want.Root))
		return true
	}
	o.Digest = &want
	return true
}

// sendOutStatus sends a status as o's originator. While the peer has an open
// entity of the same name, the peer would take the status to be about its own
// entity. So the status is held until that entity ends.
func (l *Ledger) sendOutStatus(o *Out, stat wire.Stat) {
	if l.in(o.Ref) == nil {
		l.sendStatus(o.Ref, o.depth, stat)
		return
	}
	o.heldStatuses = append(o.heldStatuses, stat)
	if l.cfg.Extension {
		// Both ends took the name at the same moment, and the peer may be holding a status too.
		l.setTimer(&o.timer, l.cfg.Timeout, o)
	} else {
		l.stopTimer(&o.timer)
	}
}

// sendHeldStatuses sends what waited for the peer's entity of that name to end.
func (l *Ledger) sendHeldStatuses(ref wire.Ref) {
	o := l.out(ref)
	if o == nil || o.Status != 0 || len(o.heldStatuses) == 0 {
		return
	}
	for _, stat := range o.heldStatuses {
		l.sendStatus(o.Ref, o.depth, stat)
	}
	o.heldStatuses = nil
	if !o.withdrawn {
		l.stopTimer(&o.timer)
	}
}
