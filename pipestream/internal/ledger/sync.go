package ledger

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// Checkpoints and barriers both wait for a scope's entities up to some ID. A
// checkpoint also holds back the later ones, and so needs a timeout. Results are
// never held: the work that a checkpoint waits for may be waiting for them.
//
// A parent is final only after its children, so waiting for it covers the
// manifests and checkpoints beneath it.

// defaultCheckpointTimeout is the draft's, for a request that names none.
const defaultCheckpointTimeout = 30 * time.Second

// maxSyncs bounds the requests that a peer may have waiting in one scope, since
// each is looked at whenever an entity there ends.
const maxSyncs = 1024

// A Sync is a checkpoint or barrier of ours.
type Sync struct {
	// Done says that it was satisfied, or else failed with Err.
	Done bool
	Err  *wire.Error

	last     uint32
	parent   *Out // whose children are covered, or nil for the whole scope
	sequence uint64
	echoed   bool
	deadline time.Time // zero for a barrier
}

func (s *Sync) isCheckpoint() bool { return !s.deadline.IsZero() }

// Checkpoint waits for the children sent so far under parent, or for the roots
// if that is nil, and holds back later entities of their scope meanwhile.
func (l *Ledger) Checkpoint(parent *Out, timeout time.Duration) *Sync {
	s, sync := l.newSync(parent)
	if sync.Done {
		return sync
	}
	l.checkpoints++
	sync.sequence, sync.deadline = l.checkpoints, l.after(timeout)
	if s.id == 0 && parent != nil {
		// The frame would cover the parent too, which is not sealed yet.
		sync.echoed = true
		return l.addSync(s, sync)
	}
	l.Send(wire.Checkpoint{CheckpointFrame: &pb.CheckpointFrame{
		CheckpointId:       new(strconv.FormatUint(sync.sequence, 10)),
		SequenceNumber:     new(sync.sequence),
		CheckpointEntityId: new(sync.last),
		ScopeId:            new(uint32(s.id)),
		TimeoutMs:          new(uint32(min(max(timeout.Milliseconds(), 1), math.MaxUint32))),
	}})
	return l.addSync(s, sync)
}

// Barrier waits for the children sent so far under parent, or for the roots if
// that is nil.
func (l *Ledger) Barrier(parent *Out) *Sync {
	s, sync := l.newSync(parent)
	switch {
	case sync.Done:
		return sync
	case s.id == 0:
		sync.echoed = true
	default:
		l.Send(wire.Barrier{ID: s.id, Parent: parent.ID})
	}
	return l.addSync(s, sync)
}

func (l *Ledger) newSync(parent *Out) (*outScope, *Sync) {
	s := l.scopeFor(Plan{Parent: parent})
	idle := s.last == 0 || parent != nil && (parent.resolved || parent.children.children == 0)
	// A plain peer is not known to echo, so its statuses have to do.
	return s, &Sync{Done: idle || l.err != nil, Err: l.err, last: s.last, parent: parent, echoed: !l.cfg.Extension}
}

func (l *Ledger) addSync(s *outScope, sync *Sync) *Sync {
	s.syncs = append(s.syncs, sync)
	l.checkOutSyncs(s)
	return sync
}

// holds reports whether a checkpoint keeps the next child of parent, or the next root, back.
func (s *outScope) holds(parent *Out) bool {
	return slices.ContainsFunc(s.syncs, func(sync *Sync) bool {
		covered := parent != nil && parent.Scope == s.id && isBefore(parent.ID, sync.last)
		return sync.isCheckpoint() && (sync.parent == nil && !covered || sync.parent != nil && sync.parent == parent)
	})
}

func (l *Ledger) checkOutSyncs(s *outScope) {
	s.syncs = slices.DeleteFunc(s.syncs, func(sync *Sync) bool {
		sync.Done = sync.echoed && !s.open.anyUpTo(sync.last, func(o *Out) bool {
			return o.answers == nil && (sync.parent == nil || o.parent == sync.parent)
		})
		if !sync.Done && l.due(sync.deadline) {
			sync.Done = true
			sync.Err = wire.Errorf(wire.TimedOut, "the checkpoint at entity %v was not reached in time (Options.Timeout)", wire.Ref{Scope: s.id, ID: sync.last})
		}
		return sync.Done
	})
}

// takeEcho marks the first of a scope's requests that matches as answered.
func (l *Ledger) takeEcho(scope uint16, match func(*Sync) bool) {
	s := l.outScopes.get(scope)
	if s == nil {
		return
	}
	if i := slices.IndexFunc(s.syncs, func(sync *Sync) bool { return !sync.echoed && match(sync) }); i >= 0 {
		s.syncs[i].echoed = true
		l.checkOutSyncs(s)
	}
}

// An inSync is a checkpoint or barrier of the peer's.
type inSync struct {
	last     uint32
	parent   *In // whose children are covered, or nil for the whole scope
	echo     []byte
	deadline time.Time // zero for a barrier
}

func (l *Ledger) receiveCheckpoint(c wire.Checkpoint) {
	last := c.Last()
	if c.GetFlags()&wire.CheckpointEcho != 0 {
		l.takeEcho(last.Scope, func(sync *Sync) bool {
			return sync.isCheckpoint() && sync.sequence == c.GetSequenceNumber() && sync.last == last.ID
		})
		return
	}
	timeout := cmp.Or(time.Duration(c.GetTimeoutMs())*time.Millisecond, defaultCheckpointTimeout)
	c.Flags = new(c.GetFlags() | wire.CheckpointEcho)
	l.holds++
	l.addInSync(l.inScope(last.Scope), &inSync{last: last.ID, echo: c.Append(nil), deadline: l.after(timeout)})
}

func (l *Ledger) receiveBarrier(b wire.Barrier) {
	if b.Released {
		l.takeEcho(b.ID, func(sync *Sync) bool { return !sync.isCheckpoint() && sync.parent.ID == b.Parent })
		return
	}
	b.Released = true
	sync := &inSync{echo: b.Append(nil)}
	s := l.inScopes.get(b.ID)
	if !l.isScopeOf(s, b.Parent) {
		s, sync.parent = nil, l.in(wire.Ref{ID: b.Parent})
		if sync.parent != nil && sync.parent.IsParent() {
			s = cmp.Or(sync.parent.childScope, l.inScopes[0])
		}
	}
	if s == nil || s.open.len() == 0 {
		l.Send(b)
		return
	}
	sync.last = s.open.newest().id
	l.addInSync(s, sync)
}

// isScopeOf reports whether s holds the children of a parent with that ID. If it
// has no owner, the parent's header may be on its way, or a plain peer's.
func (l *Ledger) isScopeOf(s *inScope, parent uint32) bool {
	switch {
	case s == nil || s.id == 0:
		return false
	case s.owner != nil:
		return s.owner.ID == parent
	}
	return l.cfg.Extension || s.open.len() > 0 || len(s.over.runs) > 0
}

func (l *Ledger) addInSync(s *inScope, sync *inSync) {
	if len(s.syncs) == maxSyncs {
		l.Close(wire.Errorf(wire.WindowExceeded, "more than %d checkpoints and barriers are waiting in scope %d", maxSyncs, s.id))
		return
	}
	s.syncs = append(s.syncs, sync)
	l.echoBytes += len(sync.echo)
	l.checkInSyncs(s)
}

// holds reports whether a checkpoint keeps e from starting.
func (s *inScope) holds(e *In) bool {
	return e.ReplyTo == nil && slices.ContainsFunc(s.syncs, func(sync *inSync) bool {
		covered := isBefore(e.ID, sync.last) || e.Parent != nil && e.Parent.scope == s && isBefore(e.Parent.ID, sync.last)
		return !sync.deadline.IsZero() && !covered
	})
}

func (l *Ledger) checkInSyncs(s *inScope) {
	holds := l.holds
	s.syncs = slices.DeleteFunc(s.syncs, func(sync *inSync) bool {
		waiting := s.open.anyUpTo(sync.last, func(e *In) bool {
			return sync.parent == nil || e.Parent == sync.parent || !e.hasHeader && e != sync.parent
		})
		if waiting && !l.due(sync.deadline) {
			return false
		}
		if !waiting && l.err == nil {
			l.outbox = append(l.outbox, sync.echo...)
		}
		if l.echoBytes -= len(sync.echo); !sync.deadline.IsZero() {
			l.holds--
		}
		return true
	})
	if l.holds < holds && l.err == nil {
		held := s.held
		s.held = nil
		for _, e := range held {
			l.start(e)
		}
	}
}
