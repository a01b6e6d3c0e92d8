package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// receiveInStatus takes a status from an entity's originator.
func (l *Ledger) receiveInStatus(status wire.Status) {
	if l.err != nil {
		return
	}

	// A plain peer may announce a parent by its DEHYDRATING alone.
	announces := status.Stat == wire.Pending || (status.Stat == wire.Dehydrating && !l.hasEnded(status.Ref))
	if !announces && l.inScopes.get(status.Scope) == nil {
		return
	}
	s := l.ensureInScope(status.Scope)

	// A status that names no entity of the peer's may be about one of ours, and so may its cursor.
	if status.Cursor != 0 {
		isPeers := announces || s.open.get(status.ID) != nil || s.ended.has(status.ID)
		if isPeers {
			l.moveCursor(s, status.Cursor)
		}
	}

	if status.Stat == wire.Pending {
		s.lastAnnounced = status.ID
	}

	e := s.open.get(status.ID)
	if e == nil && announces {
		// The entity's stream may have overtaken this frame, and have ended already.
		e = s.strays[status.ID]
		if e == nil && !s.ended.has(status.ID) {
			e = l.newIn(status.Ref)
		}
	}
	if e == nil {
		return
	}

	switch status.Stat {
	case wire.Pending:
		l.markAnnounced(e, status.Depth)
	case wire.Dehydrating:
		l.markAnnounced(e, status.Depth)
		l.markParent(e)
		l.expectParent(e)
	case wire.Sealed, wire.Rehydrating:
		l.markSealed(e)
	case wire.Complete:
		if !e.IsParent() {
			return // Only its processor completes a leaf.
		}
		if !e.hasHeader && !l.cfg.Extension {
			l.forgetParent(e)
		} else {
			l.markSealed(e)
		}
	case wire.Failed, wire.Abandoned, wire.SkippedStat, wire.Deferred:
		l.Fail(e, wire.Errorf(wire.Canceled, "its sender withdrew it"))
	}
}

// markAnnounced takes the first announcement of e, which may come after e's
// header, or even after e has ended.
func (l *Ledger) markAnnounced(e *In, depth uint8) {
	if e.announcedAt != 0 {
		return
	}
	e.announcedAt = l.position
	if !e.started && e.Scope != 0 {
		e.depth = max(e.depth, depth)
	}

	if e.isOpen() && !e.hasHeader {
		if e.Scope == 0 || !l.cfg.Extension {
			l.expectHeader(e)
		}
		// A peer with the extension has the stream before it announces. A plain
		// peer may announce long before it sends.
		if l.cfg.Extension {
			l.startWait(e)
		}
	}
	if e.hasHeader {
		l.noteOvertaking(e)
	}
	// The peer holds back the DEHYDRATING of an entity that has the name of one of ours.
	if l.out(e.Ref) != nil {
		l.expectParent(e)
	}

	owner := e.scope.owner
	if e.unparented && owner != nil && owner.announcedAt != 0 {
		l.adopt(owner, e)
	}
	if e.unparented && !e.isOpen() {
		l.stopTimer(&e.timer)
		l.keepStray(e)
	}
	l.adoptUnparented(e)
}

// sendInStatus sends a status as e's processor. It fills in the name and the depth.
func (l *Ledger) sendInStatus(e *In, status wire.Status) {
	status.Ref = e.Ref
	status.Depth = e.depth
	if l.err == nil {
		l.outbox = status.Append(l.outbox)
	}

	isResult := e.ReplyTo != nil || e.links.ReplyTo.ID != 0
	if l.cfg.ReportAll && !isResult {
		l.emit(Event{Kind: Changed, In: e, Stat: status.Stat})
	}
}

// sendDetail gives the peer the cause, if any, of the status that is about to be sent for e.
func (l *Ledger) sendDetail(e *In, cause *wire.Error) {
	if cause != nil && l.cfg.Extension {
		l.Send(l.cfg.Detail(e.Ref, cause))
	}
}
