package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// defaultCheckpointTimeout is the draft's, for a request that names none.
const defaultCheckpointTimeout = 30 * time.Second

// maxSyncs bounds the requests that a peer may have waiting in one scope, since
// each is looked at whenever an entity of that scope ends.
const maxSyncs = 1024

// An inSync is a checkpoint or barrier of the peer's. [Sync] says what the two do.
type inSync struct {
	last     uint32    // the last ID that it covers
	parent   *In       // whose children are covered, or nil for the whole scope
	echo     []byte    // the frame to send once it is satisfied
	deadline time.Time // zero for a barrier
}

func (sync *inSync) isCheckpoint() bool { return !sync.deadline.IsZero() }

// waitsFor reports whether e, an open entity with an ID up to sync.last, has to
// end before sync is satisfied.
func (sync *inSync) waitsFor(e *In) bool {
	if sync.parent == nil || e.Parent == sync.parent {
		return true
	}
	// Without its header, an entity may yet turn out to be one of the children.
	return !e.hasHeader && e != sync.parent
}

// holds reports whether sync keeps e, an entity of its scope, from starting.
func (sync *inSync) holds(e *In) bool {
	if !sync.isCheckpoint() || e.ReplyTo != nil || isBefore(e.ID, sync.last) {
		return false
	}
	// A checkpoint that waits for a parent must let the parent's children through.
	parentCovered := e.Parent != nil && e.Parent.scope == e.scope && isBefore(e.Parent.ID, sync.last)
	return !parentCovered
}

// receiveCheckpoint takes the peer's checkpoint, or its echo of one of ours.
func (l *Ledger) receiveCheckpoint(c wire.Checkpoint) {
	last := c.Last()
	if c.GetFlags()&wire.CheckpointEcho != 0 {
		l.receiveEcho(last.Scope, func(sync *Sync) bool {
			return sync.isCheckpoint() && sync.sequence == c.GetSequenceNumber() && sync.last == last.ID
		})
		return
	}

	timeout := time.Duration(c.GetTimeoutMs()) * time.Millisecond
	if timeout == 0 {
		timeout = defaultCheckpointTimeout
	}
	c.Flags = new(c.GetFlags() | wire.CheckpointEcho)
	sync := &inSync{last: last.ID, echo: c.Append(nil)}
	sync.deadline = l.deadlineAfter(timeout)

	s := l.ensureInScope(last.Scope)
	l.peerCheckpoints++
	l.addInSync(s, sync)
}

// receiveBarrier takes the peer's barrier, or its release of one of ours.
func (l *Ledger) receiveBarrier(b wire.Barrier) {
	if b.Released {
		l.receiveEcho(b.ID, func(sync *Sync) bool {
			return !sync.isCheckpoint() && sync.parent.ID == b.Parent
		})
		return
	}

	release := b
	release.Released = true
	s, parent := l.barrierScope(b)
	if s == nil || s.open.len() == 0 {
		l.Send(release)
		return
	}
	l.addInSync(s, &inSync{last: s.open.newest().id, parent: parent, echo: release.Append(nil)})
}

// barrierScope returns the scope in which b waits, or nil if there is none. If b
// covers only one parent's children there, that parent is returned too.
func (l *Ledger) barrierScope(b wire.Barrier) (s *inScope, parent *In) {
	s = l.inScopes.get(b.ID)
	if l.isScopeOf(s, b.Parent) {
		return s, nil
	}

	// The barrier's ID is not that of a scope, so its parent is taken for a root.
	parent = l.in(wire.Ref{ID: b.Parent})
	if parent == nil || !parent.IsParent() {
		return nil, nil
	}
	return cmp.Or(parent.childScope, l.inScopes[0]), parent
}

// isScopeOf reports whether s holds the children of a parent with that ID.
func (l *Ledger) isScopeOf(s *inScope, parent uint32) bool {
	if s == nil || s.id == 0 {
		return false
	}
	if s.owner != nil {
		return s.owner.ID == parent
	}
	// The owner's header may be on its way. A plain peer's scopes never have an
	// owner, so one that is in use has to do.
	inUse := s.open.len() > 0 || len(s.ended.runs) > 0
	return l.cfg.Extension || inUse
}

// addInSync makes sync wait in s. It may be satisfied at once.
func (l *Ledger) addInSync(s *inScope, sync *inSync) {
	if len(s.syncs) == maxSyncs {
		l.Close(wire.Errorf(wire.WindowExceeded,
			"more than %d checkpoints and barriers are waiting in scope %d", maxSyncs, s.id))
		return
	}
	s.syncs = append(s.syncs, sync)
	l.echoBytes += len(sync.echo)
	l.checkInSyncs(s)
}

// holds reports whether a checkpoint in s keeps e from starting.
func (s *inScope) holds(e *In) bool {
	return slices.ContainsFunc(s.syncs, func(sync *inSync) bool { return sync.holds(e) })
}

// checkInSyncs drops the requests in s that are satisfied or have timed out, and
// starts the entities that only those were holding back.
func (l *Ledger) checkInSyncs(s *inScope) {
	checkpoints := l.peerCheckpoints
	s.syncs = slices.DeleteFunc(s.syncs, func(sync *inSync) bool {
		return l.tryEndInSync(s, sync)
	})
	if l.peerCheckpoints == checkpoints || l.err != nil {
		return
	}

	held := s.held
	s.held = nil
	for _, e := range held {
		l.start(e)
	}
}

// tryEndInSync ends sync if it is satisfied or has timed out, and reports whether
// it did. Only a request that is satisfied gets its echo.
func (l *Ledger) tryEndInSync(s *inScope, sync *inSync) bool {
	satisfied := !s.open.anyUpTo(sync.last, sync.waitsFor)
	if !satisfied {
		if passed := l.checkDeadline(sync.deadline); !passed {
			return false
		}
	}

	if satisfied && l.err == nil {
		l.outbox = append(l.outbox, sync.echo...)
	}
	l.echoBytes -= len(sync.echo)
	if sync.isCheckpoint() {
		l.peerCheckpoints--
	}
	return true
}
