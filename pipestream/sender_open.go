package pipestream

import (
	"context"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wait"
)

// sendQueues hold the entities that wait for something that the whole connection shares.
// Those in one queue all need the same things, so while the oldest cannot go, none can.
type sendQueues struct {
	rootLeaves   wait.Queue // need room in scope 0, room for a leaf, and a stream
	rootTrees    wait.Queue // need room in scope 0, a scope, and a stream
	resultLeaves wait.Queue // need room in scope 0, all of whose window is theirs, and a stream
	resultTrees  wait.Queue // need that, and a scope
	childLeaves  wait.Queue // need room for a leaf, and a stream
	streams      wait.Queue // has the other children, which need only a stream

	// unscoped is the exception. It has the children that lack room in scope 0, on a connection
	// without other scopes. What becomes of each depends on its parent, so all are tried.
	unscoped wait.Queue
}

// open waits until the entity may be sent, and gives it a stream and an ID.
// Entities that need the same things get them first in, first out.
func (s *sender) open(ctx context.Context, o *outbound) error {
	var line *wait.Line
	if o.part != nil {
		line = o.part.line()
		s.engine.traffic.blocked.Add(1)
		defer s.engine.traffic.blocked.Add(-1)
	}
	if err := s.engine.waiters.Wait(ctx, line, o.tryOpenLocked); err != nil {
		return err
	}
	return exportError(o.refusal)
}

// tryOpenLocked opens or refuses the entity, or else returns the queue that it has to wait in.
//
// The stream is taken last, or waiting senders could use up the streams of those that they wait
// for. But it is taken before the ID, so that whatever is announced can be sent at once.
func (o *outbound) tryOpenLocked() *wait.Queue {
	s := o.sender
	if o.part != nil {
		o.refusal = o.part.refusalLocked()
		if o.refusal != nil {
			return nil
		}
	}
	allowed, refusal := s.engine.ledger.CanOpen(o.plan)
	if refusal != nil {
		o.refusal = refusal
		return nil
	}

	if o.part != nil {
		if queue := o.part.obstacleLocked(); queue != nil {
			return queue
		}
	}
	if o.isWorkLeaf() && !s.hasRoomForLeafLocked() {
		return s.sharedQueue(o)
	}
	if !allowed {
		return s.scopeQueue(o)
	}
	o.stream = s.takeStreamLocked()
	if o.stream == nil {
		return s.sharedQueue(o)
	}
	s.admitLocked(o)
	return nil
}

// isWorkLeaf reports whether the entity is for a handler of the peer's.
func (o *outbound) isWorkLeaf() bool {
	return !o.plan.IsParent && o.plan.Answers == nil
}

// hasRoomForLeafLocked ignores the size of the leaf, or small ones would keep a large one waiting for good.
func (s *sender) hasRoomForLeafLocked() bool {
	hasMemory := s.unsentBytes <= s.maxUnsent() && s.headerBytes <= s.maxHeaderBytes()
	return hasMemory && s.engine.ledger.HasRoomInFlight()
}

// sharedQueue returns the queue of the entity's kind.
func (s *sender) sharedQueue(o *outbound) *wait.Queue {
	isChild := o.parent != nil
	isResult := o.plan.Answers != nil
	switch {
	case isChild && o.isWorkLeaf():
		return &s.queues.childLeaves
	case isChild:
		return &s.queues.streams
	case isResult && o.plan.IsParent:
		return &s.queues.resultTrees
	case isResult:
		return &s.queues.resultLeaves
	case o.plan.IsParent:
		return &s.queues.rootTrees
	default:
		return &s.queues.rootLeaves
	}
}

// scopeQueue returns the queue for an entity that its scope's window, or a checkpoint there, keeps back.
func (s *sender) scopeQueue(o *outbound) *wait.Queue {
	switch {
	case o.parent == nil:
		return s.sharedQueue(o)
	case o.parent.rec.Links.ChildScope == 0:
		return &s.queues.unscoped
	default:
		return &o.parent.children
	}
}

// admitLocked announces an entity that has its stream, and that the ledger allows.
func (s *sender) admitLocked(o *outbound) {
	o.takeTurns(o.plan.Size > ledger.LongPayload)
	o.rec = s.engine.ledger.Open(o.plan)
	s.unresolved[o.rec] = o
	s.unsentBytes += o.unsent
	s.headerBytes += o.headerBytes

	if p := o.part; p != nil {
		p.ref = o.rec.Ref
		p.transfer = o
		p.admitLocked()
		o.indexIsImplied = o.rec.ImpliesIndex(p.index)
	}
}

// takeStreamLocked returns a new stream, or nil while the peer allows no more.
func (s *sender) takeStreamLocked() *quic.SendStream {
	if stream := s.nextStream; stream != nil {
		s.nextStream = nil
		return stream
	}
	if s.fetching {
		return nil
	}
	stream, err := s.quic.OpenUniStream()
	if err != nil {
		s.fetching = true
		s.engine.tasks.Go(s.fetchStream)
		return nil
	}
	return stream
}

// fetchStream waits for a stream on behalf of all who need one. The oldest of them gets it.
func (s *sender) fetchStream() {
	e := s.engine
	stream, err := s.quic.OpenUniStreamSync(e.ctx)
	if err != nil {
		e.fail(transportFault(err))
		return
	}
	e.update(func() {
		s.nextStream = stream
		s.fetching = false
	})
}

// signalSharedLocked has the oldest entity of each kind tried again. It is called
// for every change, which costs the same however many are waiting.
func (s *sender) signalSharedLocked() {
	waiters := s.engine.waiters
	waiters.SignalLocked(&s.queues.rootLeaves)
	waiters.SignalLocked(&s.queues.rootTrees)
	waiters.SignalLocked(&s.queues.resultLeaves)
	waiters.SignalLocked(&s.queues.resultTrees)
	waiters.SignalLocked(&s.queues.childLeaves)
	waiters.SignalLocked(&s.queues.streams)
}

// signalResolvedLocked tells those who wait for o itself, for its ID, or to become its children.
func (s *sender) signalResolvedLocked(o *outbound) {
	waiters := s.engine.waiters
	waiters.SignalLocked(&o.resolution)
	waiters.SignalLocked(&o.children)
	s.signalScopeLocked(o.parent)
}

// signalScopeLocked says that the scope of parent's children may have room. A nil parent stands for scope 0.
func (s *sender) signalScopeLocked(parent *outbound) {
	if parent == nil || parent.rec.Links.ChildScope == 0 {
		s.engine.waiters.BroadcastLocked(&s.queues.unscoped)
		return
	}
	s.engine.waiters.SignalLocked(&parent.children)
}
