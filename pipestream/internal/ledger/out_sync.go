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

	last     uint32    // the last ID that it covers
	parent   *Out      // whose children are covered, or nil for the whole scope
	sequence uint64    // of a checkpoint, to match its echo
	echoed   bool      // the peer's echo has come, or none is expected
	deadline time.Time // zero for a barrier
}

func (sync *Sync) isCheckpoint() bool { return !sync.deadline.IsZero() }

// waitsFor reports whether o, an open entity with an ID up to sync.last, has to
// be resolved before sync is satisfied.
func (sync *Sync) waitsFor(o *Out) bool {
	if o.answers != nil {
		return false
	}
	return sync.parent == nil || o.parent == sync.parent
}

// holds reports whether sync, which waits in s, keeps back the next child of
// parent, or the next root if parent is nil.
func (sync *Sync) holds(s *outScope, parent *Out) bool {
	if !sync.isCheckpoint() {
		return false
	}
	if sync.parent != nil {
		return sync.parent == parent
	}
	// A checkpoint that waits for a parent must let the parent's children through.
	parentCovered := parent != nil && parent.Scope == s.id && isBefore(parent.ID, sync.last)
	return !parentCovered
}

// Checkpoint waits for the children sent so far under parent, or for the roots
// if parent is nil, and holds back later entities of their scope meanwhile.
func (l *Ledger) Checkpoint(parent *Out, timeout time.Duration) *Sync {
	s, sync := l.newSync(parent)
	if sync.Done {
		return sync
	}
	l.lastSequence++
	sync.sequence = l.lastSequence
	sync.deadline = l.deadlineAfter(timeout)

	if s.id == 0 && parent != nil {
		// No frame is sent, since it would cover the parent too, which is not sealed yet.
		sync.echoed = true
	} else {
		timeoutMs := min(max(timeout.Milliseconds(), 1), math.MaxUint32)
		l.Send(wire.Checkpoint{CheckpointFrame: &pb.CheckpointFrame{
			CheckpointId:       new(strconv.FormatUint(sync.sequence, 10)),
			SequenceNumber:     new(sync.sequence),
			CheckpointEntityId: new(sync.last),
			ScopeId:            new(uint32(s.id)),
			TimeoutMs:          new(uint32(timeoutMs)),
		}})
	}
	l.addOutSync(s, sync)
	return sync
}

// Barrier waits for the children sent so far under parent, or for the roots if
// parent is nil.
func (l *Ledger) Barrier(parent *Out) *Sync {
	s, sync := l.newSync(parent)
	if sync.Done {
		return sync
	}

	if s.id == 0 {
		// No frame is sent, since a BARRIER names a parent's own scope.
		sync.echoed = true
	} else {
		l.Send(wire.Barrier{ID: s.id, Parent: parent.ID})
	}
	l.addOutSync(s, sync)
	return sync
}

// newSync returns the scope of parent's children, and a Sync that covers those
// sent so far. The Sync is Done already if there is nothing to wait for.
func (l *Ledger) newSync(parent *Out) (*outScope, *Sync) {
	s := l.scopeUnder(parent)
	idle := s.last == 0
	if parent != nil && (parent.resolved || parent.children.total == 0) {
		idle = true
	}
	return s, &Sync{
		Done:   idle || l.err != nil,
		Err:    l.err,
		last:   s.last,
		parent: parent,
		// A plain peer is not known to echo, so its statuses have to do.
		echoed: !l.cfg.Extension,
	}
}

// addOutSync makes sync wait in s. It may be satisfied at once.
func (l *Ledger) addOutSync(s *outScope, sync *Sync) {
	s.syncs = append(s.syncs, sync)
	l.checkOutSyncs(s)
}

// holds reports whether a checkpoint in s keeps back the next child of parent,
// or the next root if parent is nil.
func (s *outScope) holds(parent *Out) bool {
	return slices.ContainsFunc(s.syncs, func(sync *Sync) bool { return sync.holds(s, parent) })
}

// checkOutSyncs ends and drops the requests in s that are satisfied or have timed out.
func (l *Ledger) checkOutSyncs(s *outScope) {
	s.syncs = slices.DeleteFunc(s.syncs, func(sync *Sync) bool {
		return l.tryEndOutSync(s, sync)
	})
}

// tryEndOutSync ends sync if it is satisfied or has timed out, and reports whether it did.
func (l *Ledger) tryEndOutSync(s *outScope, sync *Sync) bool {
	if sync.echoed && !s.open.anyUpTo(sync.last, sync.waitsFor) {
		l.endOutSync(sync, nil)
		return true
	}
	if l.checkDeadline(sync.deadline) {
		last := wire.Ref{Scope: s.id, ID: sync.last}
		l.endOutSync(sync, wire.Errorf(wire.TimedOut, "the checkpoint at entity %v was not reached in time (Options.Timeout)", last))
		return true
	}
	return false
}

func (l *Ledger) endOutSync(sync *Sync, err *wire.Error) {
	sync.Done = true
	sync.Err = err
	l.emit(Event{Kind: Synced, Out: sync.parent, Sync: sync})
}

// receiveEcho marks as echoed the first request in a scope that matches and awaits its echo.
func (l *Ledger) receiveEcho(scope uint16, match func(*Sync) bool) {
	s := l.outScopes.get(scope)
	if s == nil {
		return
	}
	for _, sync := range s.syncs {
		if !sync.echoed && match(sync) {
			sync.echoed = true
			l.checkOutSyncs(s)
			return
		}
	}
}
