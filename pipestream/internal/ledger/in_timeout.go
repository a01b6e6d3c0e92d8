package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// startWait sets e's timer, for its own header or for its parent's.
func (l *Ledger) startWait(e *In) {
	e.patience = l.Patience(Inbound)
	l.setTimer(&e.timer, l.cfg.Timeout, e)
}

// noteOvertaking records that e, which is both announced and here, has passed all that was announced before it.
func (l *Ledger) noteOvertaking(e *In) {
	if !e.long {
		l.overtakenAt = max(l.overtakenAt, e.announcedAt)
	}
}

func (e *In) expire(l *Ledger) {
	switch {
	case !e.isOpen():
		l.clearUnparented(e)
	case e.hasHeader:
		l.expireOrphan(e)
	default:
		l.expireAnnouncement(e)
	}
}

// expireAnnouncement fails an entity whose header has not come, unless that may be behind earlier payloads.
func (l *Ledger) expireAnnouncement(e *In) {
	overtaken := l.overtakenAt > e.announcedAt
	if e.patience.RenewInOrder(l.cfg.Link.Traffic(Inbound), l.cfg.Timeout, overtaken) {
		l.setTimer(&e.timer, l.cfg.Timeout, e)
		return
	}
	l.failUnlinked(e, wire.Errorf(wire.TimedOut,
		"it was announced, and its header did not come within %v (Options.Timeout)", l.cfg.Timeout))
}

// expireOrphan fails an entity whose parent has not started, unless that may yet happen.
func (l *Ledger) expireOrphan(e *In) {
	mayBeHeld := l.peerCheckpoints > 0
	if mayBeHeld || l.parentIsOnItsWay(e) {
		l.setTimer(&e.timer, l.cfg.Timeout, e)
		return
	}
	l.Fail(e, wire.Errorf(wire.ScopeInvalid,
		"the header of its parent %v did not come within %v (Options.Timeout)", e.links.Parent, l.cfg.Timeout))
}

// parentIsOnItsWay reports whether the header that an orphan waits for may still come.
func (l *Ledger) parentIsOnItsWay(e *In) bool {
	if !l.cfg.Extension {
		return e.patience.Renew(l.cfg.Link.Traffic(Inbound), l.cfg.Timeout)
	}

	// An ancestor that is announced has a timer of its own, and takes the orphan with it.
	// The count of steps ends a circle of parents.
	for range wire.MaxDepth + 1 {
		e = l.in(e.links.Parent)
		if e == nil {
			return false
		}
		if !e.hasHeader {
			return true
		}
	}
	return false
}

// HeaderAdvanced says that more of a long header has come, which names ref.
func (l *Ledger) HeaderAdvanced(ref wire.Ref) {
	e := l.in(ref)
	if e != nil && !e.hasHeader && e.timer.place != 0 {
		l.startWait(e)
	}
}
