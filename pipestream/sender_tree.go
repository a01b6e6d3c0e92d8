package pipestream

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// This file makes the sender the carrier of its connection's trees.

func (s *sender) canReadTwice() bool { return true }

func (s *sender) canNest(t *Tree) bool {
	return t.doc.flatten || s.hasScopeBelow(t)
}

// hasScopeBelow reports whether the wire has room for a tree in parent, or for a root if that is nil.
func (s *sender) hasScopeBelow(parent *Tree) bool {
	s.engine.mu.Lock()
	defer s.engine.mu.Unlock()
	return s.engine.ledger.CanNest(wireParent(parent).record())
}

// wireParent returns the entity that the parts of t are children of on the wire.
// That is nil if they are roots, and if t is nil.
func wireParent(t *Tree) *outbound {
	if t == nil || t.host == nil {
		return nil
	}
	return t.host.entity
}

func (s *sender) openTree(ctx context.Context, t *Tree) error {
	if t.doc.flatten && !s.hasScopeBelow(t.self.parent) {
		return t.openFlattened(ctx)
	}
	// A handler must not wait for its slot between announcing an entity and sending it.
	defer s.engine.waiters.Block(ctx)()
	o := s.newOutbound(ctx, t.self)
	t.host = t
	t.entity = o
	if err := s.open(ctx, o); err != nil {
		return err
	}
	o.transmitEmpty()
	return nil
}

// newOutbound returns the entity that a part is sent as.
func (s *sender) newOutbound(ctx context.Context, p *part) *outbound {
	header := withTrace(ctx, p.input)
	if p.tree != nil {
		header.Policy = p.tree.header.Policy
	}
	// The peer never sees the header of a flattened tree, so its parts carry what they take from it.
	if p.parent != nil && p.parent.flattened() {
		header = header.inherit(p.parent.header)
		header.Policy = cmp.Or(header.Policy, p.parent.header.Policy)
		if s.engine.limits.Revised {
			header = p.withHiddenPath(header)
		}
	}

	o := s.free.Get()
	o.sender = s
	o.header = header
	o.part = p
	o.parent = wireParent(p.parent)
	o.plan = ledger.Plan{Parent: o.parent.record(), IsParent: p.tree != nil, Policy: header.Policy.encode()}
	return o
}

func (s *sender) sendLeaf(ctx context.Context, leaf *part, p *payload) error {
	defer s.engine.waiters.Block(ctx)() // as in openTree

	// A payload that we hold is written in the background, so that a part which
	// waits for a handler does not keep the next from being read.
	background := p.source == nil && p.size <= max(s.maxUnsent(), smallPayload)
	o := s.newOutbound(ctx, leaf)
	o.plan.Size = p.size
	o.headerBytes = o.header.memory()
	if background && p.size > smallPayload {
		o.unsent = p.size
	}
	if err := s.open(ctx, o); err != nil {
		p.close()
		return err
	}

	if !background {
		return s.transmitAndWait(ctx, o, p)
	}
	if o.tryTransmit(p) {
		o.released.Store(true)
		s.payloads.put(p)
		return nil
	}
	s.engine.startTask(func() {
		_ = o.transmit(p) // it has withdrawn the part, whose outcome has the error
		p.close()
		s.engine.update(func() { s.unsentBytes -= o.unsent })
	})
	return nil
}

// transmitAndWait writes a leaf on the caller's goroutine, and withdraws it if ctx ends first.
func (s *sender) transmitAndWait(ctx context.Context, o *outbound, p *payload) error {
	defer p.close()
	stop := context.AfterFunc(ctx, func() { o.withdraw(canceled(context.Cause(ctx))) })
	err := o.transmit(p)
	if !stop() {
		return context.Cause(ctx)
	}
	return err
}

func (s *sender) barrier(ctx context.Context, t *Tree) error {
	return s.awaitSync(ctx, func() *ledger.Sync {
		return s.engine.ledger.Barrier(wireParent(t).record())
	})
}

// checkpoint also takes a nil tree, for the connection's roots.
func (s *sender) checkpoint(ctx context.Context, t *Tree) error {
	return s.awaitSync(ctx, func() *ledger.Sync {
		return s.engine.ledger.Checkpoint(wireParent(t).record(), s.engine.opts.Timeout)
	})
}

// awaitSync starts a barrier or a checkpoint by calling beginLocked, and waits for its end.
func (s *sender) awaitSync(ctx context.Context, beginLocked func() *ledger.Sync) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	e := s.engine
	ended := make(chan struct{})
	e.Lock()
	pending := beginLocked()
	if pending.Done {
		close(ended)
	} else {
		s.syncs[pending] = ended
	}
	e.FlushAndUnlock()

	defer e.waiters.Block(ctx)()
	select {
	case <-ended:
		return exportError(pending.Err)
	case <-ctx.Done():
		e.update(func() {
			delete(s.syncs, pending)
			e.ledger.Abandon(pending)
		})
		return context.Cause(ctx)
	}
}

// syncedLocked wakes the caller of a barrier or checkpoint that has ended, and those whom it held back.
func (s *sender) syncedLocked(event ledger.Event) {
	if ended, ok := s.syncs[event.Sync]; ok {
		delete(s.syncs, event.Sync)
		close(ended)
	}
	s.signalScopeLocked(s.outboundLocked(event.Out))
}
