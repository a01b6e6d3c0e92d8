package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// defaultCheckpointTimeout is the draft's, for a request that names none.
const defaultCheckpointTimeout = 30 * time.Second

// maxSyncs bounds the requests that a peer may have waiting in one scope.
const maxSyncs = 1024

// syncOverhead is about what an inSync takes in memory, besides its echo.
const syncOverhead = 128

// An inSync is a checkpoint or barrier of the peer's. [Sync] says what the two do.
type inSync struct {
	scope        *inScope
	last         uint32 // the last ID that it covers
	parent       *In    // whose children are covered, or nil for the whole scope
	echo         []byte // the frame to send once it is satisfied
	isCheckpoint bool

	blocker *In   // see Sync.blocker
	timer   timer // of a checkpoint
}

// waitsFor reports whether e, an open entity with an ID up to sync.last, has to
// end before sync is satisfied.
func (sync *inSync) waitsFor(e *In) bool {
	if sync.parent == nil || e.Parent == sync.parent {
		return true
	}
	// Without its header, an entity may yet turn out to be one of the children.
	return !e.hasHeader && e != sync.parent
}

// holds reports whether a checkpoint keeps e, an entity of its scope, from starting.
func (sync *inSync) holds(e *In) bool {
	if e.ReplyTo != nil || isBefore(e.ID, sync.last) {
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
		if c.GetSequenceNumber() == l.ping {
			l.ping = 0
		}
		l.receiveEcho(last.Scope, func(sync *Sync) bool {
			return sync.isCheckpoint && sync.sequence == c.GetSequenceNumber() && sync.last == last.ID
		})
		return
	}

	timeout := time.Duration(c.GetTimeoutMs()) * time.Millisecond
	if timeout == 0 {
		timeout = defaultCheckpointTimeout
	}
	c.Flags = new(c.GetFlags() | wire.CheckpointEcho)
	s := l.ensureInScope(last.Scope)
	sync := &inSync{scope: s, last: last.ID, echo: c.Append(nil), isCheckpoint: true}
	l.setTimer(&sync.timer, timeout, sync)
	l.peerCheckpoints++
	s.checkpoints = append(s.checkpoints, sync)
	l.addInSync(sync)
}

// receiveBarrier takes the peer's barrier, or its release of one of ours.
func (l *Ledger) receiveBarrier(b wire.Barrier) {
	if b.Released {
		l.receiveEcho(b.ID, func(sync *Sync) bool {
			return !sync.isCheckpoint && sync.parent.ID == b.Parent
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
	l.addInSync(&inSync{scope: s, last: s.open.newest().id, parent: parent, echo: release.Append(nil)})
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

// addInSync makes sync wait in its scope. It may be satisfied at once.
func (l *Ledger) addInSync(sync *inSync) {
	s := sync.scope
	if s.syncCount == maxSyncs {
		l.Close(wire.Errorf(wire.WindowExceeded,
			"more than %d checkpoints and barriers are waiting in scope %d", maxSyncs, s.id))
		return
	}
	s.syncCount++
	l.echoBytes += syncOverhead + len(sync.echo)
	l.checkInSync(sync)
}

// holds reports whether a checkpoint in s keeps e from starting.
func (s *inScope) holds(e *In) bool {
	return slices.ContainsFunc(s.checkpoints, func(sync *inSync) bool { return sync.holds(e) })
}

// recheckInSyncs looks again at the requests that wait for e.
func (l *Ledger) recheckInSyncs(e *In) {
	syncs := e.syncs
	e.syncs = nil
	for _, sync := range syncs {
		l.checkInSync(sync)
	}
}

// checkInSync finds the entity that sync has to wait for, or else echoes and ends sync.
func (l *Ledger) checkInSync(sync *inSync) {
	sync.blocker = sync.scope.open.lastUpTo(sync.last, sync.waitsFor)
	if e := sync.blocker; e != nil {
		e.syncs = append(e.syncs, sync)
		return
	}
	if l.err == nil {
		l.outbox = append(l.outbox, sync.echo...)
	}
	l.endInSync(sync)
}

// expire drops a checkpoint without its echo, as the peer asked.
func (sync *inSync) expire(l *Ledger) {
	sync.blocker.syncs = deleteItem(sync.blocker.syncs, sync)
	l.endInSync(sync)
}

// endInSync drops sync, and starts the entities that only it was holding back.
func (l *Ledger) endInSync(sync *inSync) {
	s := sync.scope
	s.syncCount--
	l.echoBytes -= syncOverhead + len(sync.echo)
	if !sync.isCheckpoint {
		return
	}

	l.stopTimer(&sync.timer)
	l.peerCheckpoints--
	s.checkpoints = deleteItem(s.checkpoints, sync)
	if l.err != nil {
		return
	}
	held := s.held
	s.held = nil
	for _, e := range held {
		l.start(e)
	}
}
