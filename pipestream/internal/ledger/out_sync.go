package ledger

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Sync is a checkpoint or barrier of ours.
//
// Both wait for a scope's entities up to some ID. A checkpoint also holds back
// the later ones, and so needs a timeout. Results are never held: the work that
// a checkpoint waits for may be waiting for them.
//
// A parent is final only after its children, so waiting for a parent covers the
// manifests and checkpoints beneath it.
type Sync struct {
	// Done says that the Sync was satisfied, or else failed with Err.
	Done bool
	Err  *wire.Error

	scope      *outScope
	last       uint32 // the last ID that it covers
	parent     *Out   // whose children are covered, or nil for the whole scope
	sequence   uint64 // of a checkpoint, to match its echo
	awaitsEcho bool
	abandoned  bool // nobody waits for it

	// blocker is the newest entity that it waits for, or nil. The Sync is looked at
	// only when that one ends, which is usually after all the others.
	blocker *Out

	// The rest is for a checkpoint.
	isCheckpoint bool
	timeout      time.Duration
	timer        timer
	patience     Patience
	waited       time.Duration // what the timer was last set to
}

// maxUnechoed bounds the requests that we leave with the peer in one scope, far below
// what the peer allows. Further ones are judged from the statuses, which say as much.
const maxUnechoed = 64

// waitsFor reports whether o, an open entity with an ID up to sync.last, has to
// be resolved before sync is satisfied.
func (sync *Sync) waitsFor(o *Out) bool {
	if o.answers != nil {
		return false
	}
	return sync.parent == nil || o.parent == sync.parent
}

// holds reports whether a checkpoint keeps back the next child of parent, or the
// next root if parent is nil.
func (sync *Sync) holds(parent *Out) bool {
	if sync.parent != nil {
		return sync.parent == parent
	}
	// A checkpoint that waits for a parent must let the parent's children through.
	parentCovered := parent != nil && parent.scope == sync.scope && isBefore(parent.ID, sync.last)
	return !parentCovered
}

// Checkpoint waits for the children sent so far under parent, or for the roots
// if parent is nil, and holds back later entities of their scope meanwhile. It
// fails once they have made no progress for the timeout.
func (l *Ledger) Checkpoint(parent *Out, timeout time.Duration) *Sync {
	sync := l.newSync(parent)
	if sync.Done {
		return sync
	}
	s := sync.scope
	l.lastSequence++
	sync.sequence = l.lastSequence
	sync.isCheckpoint = true
	sync.timeout = timeout
	sync.waited = timeout
	sync.patience = l.Patience(BothWays)
	l.setTimer(&sync.timer, timeout, sync)
	l.ownCheckpoints++
	s.checkpoints = append(s.checkpoints, sync)

	// In scope 0 a frame would cover the parent too, which is not sealed yet.
	if s.id != 0 || parent == nil {
		timeoutMs := min(max(timeout.Milliseconds(), 1), math.MaxUint32)
		l.request(sync, wire.Checkpoint{CheckpointFrame: &pb.CheckpointFrame{
			CheckpointId:       new(strconv.FormatUint(sync.sequence, 10)),
			SequenceNumber:     new(sync.sequence),
			CheckpointEntityId: new(sync.last),
			ScopeId:            new(uint32(s.id)),
			TimeoutMs:          new(uint32(timeoutMs)),
		}})
	}
	l.checkOutSync(sync)
	return sync
}

// Barrier waits for the children sent so far under parent, or for the roots if
// parent is nil.
func (l *Ledger) Barrier(parent *Out) *Sync {
	sync := l.newSync(parent)
	if sync.Done {
		return sync
	}
	// A BARRIER names a parent's own scope, so scope 0 has none.
	if s := sync.scope; s.id != 0 {
		l.request(sync, wire.Barrier{ID: s.id, Parent: parent.ID})
	}
	l.checkOutSync(sync)
	return sync
}

// Abandon says that nobody waits for sync any more. No frame takes a request back,
// so one that the peer has stays until the peer is done with it.
func (l *Ledger) Abandon(sync *Sync) {
	sync.abandoned = true
	if !sync.Done && !sync.awaitsEcho {
		l.endOutSync(sync, wire.Errorf(wire.Canceled, "it was given up"))
	}
}

// newSync returns a Sync that covers the children of parent sent so far. It is
// Done already if there is nothing to wait for.
func (l *Ledger) newSync(parent *Out) *Sync {
	s := l.scopeUnder(parent)
	idle := s.last == 0
	if parent != nil && (parent.resolved || parent.children.total == 0) {
		idle = true
	}
	sync := &Sync{Done: idle || l.err != nil, Err: l.err, scope: s, last: s.last, parent: parent}
	if !sync.Done {
		l.syncs[sync] = struct{}{}
	}
	return sync
}

// request sends the frame for sync, unless the peer has enough of them.
func (l *Ledger) request(sync *Sync, f wire.Frame) {
	s := sync.scope
	if len(s.unechoed) >= maxUnechoed {
		return
	}
	l.Send(f)
	// A plain peer is not known to echo, so its statuses have to do.
	if l.cfg.Extension {
		sync.awaitsEcho = true
		s.unechoed = append(s.unechoed, sync)
	}
}

func (sync *Sync) stopAwaitingEcho() {
	sync.awaitsEcho = false
	sync.scope.unechoed = deleteItem(sync.scope.unechoed, sync)
}

// holds reports whether a checkpoint in s keeps back the next child of parent,
// or the next root if parent is nil.
func (s *outScope) holds(parent *Out) bool {
	return slices.ContainsFunc(s.checkpoints, func(sync *Sync) bool { return sync.holds(parent) })
}

// recheckOutSyncs looks again at the requests that waited for o, which is resolved.
func (l *Ledger) recheckOutSyncs(o *Out) {
	syncs := o.syncs
	o.syncs = nil
	for _, sync := range syncs {
		sync.blocker = nil
		l.checkOutSync(sync)
	}
}

// checkOutSync finds the entity that sync has to wait for, or ends sync if it is satisfied.
func (l *Ledger) checkOutSync(sync *Sync) {
	if sync.blocker != nil {
		return
	}
	sync.blocker = sync.scope.open.lastUpTo(sync.last, sync.waitsFor)
	if o := sync.blocker; o != nil {
		o.syncs = append(o.syncs, sync)
		return
	}
	if !sync.awaitsEcho {
		l.endOutSync(sync, nil)
	}
}

// noteAdvance tells the checkpoints above o, which may be nil, that it or a part of its result has ended.
func (l *Ledger) noteAdvance(o *Out) {
	if l.ownCheckpoints == 0 || o == nil || o.answers != nil {
		return
	}
	l.advancedAt = l.clock()
	for parent := o.parent; parent != nil; parent = parent.parent {
		parent.advancedAt = l.advancedAt
	}
}

// expire fails a checkpoint whose entities have made no progress.
func (sync *Sync) expire(l *Ledger) {
	if wait := l.furtherWait(sync); wait > 0 {
		// The peer drops its side at the timeout that the frame named, and then never echoes.
		sync.stopAwaitingEcho()
		l.setTimer(&sync.timer, wait, sync)
		l.checkOutSync(sync)
		return
	}
	last := wire.Ref{Scope: sync.scope.id, ID: sync.last}
	l.endOutSync(sync, wire.Errorf(wire.TimedOut, "the checkpoint at entity %v was not reached in time (Options.Timeout)", last))
}

// furtherWait returns how much longer a checkpoint may wait, now that its timer has expired.
func (l *Ledger) furtherWait(sync *Sync) time.Duration {
	if sync.abandoned {
		return 0
	}
	advancedAt := l.advancedAt
	if sync.parent != nil {
		advancedAt = sync.parent.advancedAt
	}
	if left := sync.timeout - (l.clock() - advancedAt); left > 0 {
		sync.patience = l.Patience(BothWays)
		sync.waited = left
		return left
	}

	isCrossing := func(o *Out) bool { return sync.waitsFor(o) && l.InTransit(o) }
	if sync.scope.open.lastUpTo(sync.last, isCrossing) == nil {
		return 0
	}
	if !sync.patience.Renew(l.cfg.Link.Traffic(BothWays), sync.waited) {
		return 0
	}
	sync.waited = sync.timeout
	return sync.timeout
}

func (l *Ledger) endOutSync(sync *Sync, err *wire.Error) {
	sync.Done = true
	sync.Err = err
	delete(l.syncs, sync)
	sync.stopAwaitingEcho()
	if o := sync.blocker; o != nil {
		o.syncs = deleteItem(o.syncs, sync)
		sync.blocker = nil
	}
	if sync.isCheckpoint {
		l.stopTimer(&sync.timer)
		l.ownCheckpoints--
		sync.scope.checkpoints = deleteItem(sync.scope.checkpoints, sync)
	}
	l.emit(Event{Kind: Synced, Out: sync.parent, Sync: sync})
}

// receiveEcho takes the echo of the first request in a scope that matches.
func (l *Ledger) receiveEcho(scope uint16, match func(*Sync) bool) {
	s := l.outScopes.get(scope)
	if s == nil {
		return
	}
	if i := slices.IndexFunc(s.unechoed, match); i >= 0 {
		sync := s.unechoed[i]
		sync.stopAwaitingEcho()
		l.checkOutSync(sync)
	}
}
