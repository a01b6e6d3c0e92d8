package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Header takes the header of an entity's stream, or as much of a bad one as
// names the entity, with its fault. With an error, the stream is to be stopped.
// Otherwise its payload is to wait for the Started event.
//
// Each further chunk of an entity gives the same In again.
func (l *Ledger) Header(h wire.Header, fault *wire.Error) (*In, *wire.Error) {
	ref, _ := h.Ref()
	e := l.in(ref)
	switch {
	case l.err != nil:
		return nil, l.err
	case e == nil && l.isOver(ref):
		return nil, wire.Errorf(wire.Canceled, "entity %v has already ended", ref)
	case e == nil:
		if e = l.introduce(ref); e == nil {
			return nil, l.err
		}
	case e.hasHeader && e.chunked && fault != nil:
		l.Fail(e, fault)
		return nil, fault
	case e.hasHeader && e.chunked && h.ChunkInfo != nil:
		return e, nil
	case e.hasHeader:
		return nil, wire.Errorf(wire.EntityInvalid, "entity %v already has a stream", ref)
	}

	links, linkFault := h.Links()
	e.hasHeader, e.chunked, e.links, e.deadline = true, h.ChunkInfo != nil, links, time.Time{}
	if e.fault = cmp.Or(fault, linkFault, e.fault); l.cfg.Layer >= 2 {
		e.Policy = h.CompletionPolicy
	}
	if h.Partial || linkFault != nil {
		l.lose(e, e.fault)
		return nil, e.fault
	}
	l.place(e)
	l.stopExpecting(e)
	l.openGates()
	if err := cmp.Or(e.fault, e.Err); err != nil {
		return nil, err
	}
	return e, nil
}

// lose fails an entity without ever learning what it was for.
func (l *Ledger) lose(e *In, err *wire.Error) {
	// A peer that cancels a result fails its input too.
	if e.Scope == 0 && err.Code != wire.Canceled {
		l.lost.position, l.lost.err = max(l.lost.position, cmp.Or(e.announced, l.position+1)), err
	}
	l.Fail(e, err)
}

// place ties an entity to its parent or its input, and starts it.
func (l *Ledger) place(e *In) {
	parent, ready, err := l.findParent(e)
	switch {
	case err != nil:
	case !ready:
		l.orphans[e.links.Parent] = append(l.orphans[e.links.Parent], e)
		e.deadline = l.after(l.cfg.Timeout)
		return
	case parent != nil && parent.rehydrating:
		err = errParentEnded
	case e.Parent != nil && e.Parent != parent:
		err = wire.Errorf(wire.ScopeInvalid, "it was announced in the scope of %v, and its header names another parent", e.Parent.Ref)
	case parent != nil:
		l.adopt(parent, e)
		e.ReplyTo, err = parent.ReplyTo, l.checkDepth(parent, e)
	case e.links.ReplyTo.ID != 0:
		err = l.attachResult(e)
	case e.late:
		err = wire.Errorf(wire.Draining, "the connection is shutting down")
	case e.Scope != 0:
		err = l.cfg.CheckDepth(1)
	}
	e.deadline = time.Time{}
	l.unloosen(e)
	if err = cmp.Or(e.fault, err); err != nil {
		l.Fail(e, err)
	}
	l.start(e)
}

// findParent returns a nil parent for a root, and is not ready while the
// parent's own header is on its way.
func (l *Ledger) findParent(e *In) (parent *In, ready bool, err *wire.Error) {
	ref := e.links.Parent
	if !e.links.ParentScoped {
		// A plain peer gives only the parent's ID. Without exactly one parent of
		// that ID, the child is processed on its own.
		candidates := slices.DeleteFunc(slices.Clone(l.dehydrating[ref.ID]), func(c *In) bool { return c == e })
		if len(candidates) == 1 {
			parent = candidates[0]
		}
		if e.Parent != nil && e.Parent.ID == ref.ID {
			parent = e.Parent
		}
		return parent, true, nil
	}
	switch parent = l.in(ref); {
	case parent == nil && l.isOver(ref):
		err = errParentEnded
	case parent == nil || parent != e && !parent.started:
		return nil, false, nil
	case parent == e || !parent.IsParent() || parent.links.IsParent && parent.links.ChildScope != e.Scope:
		err = wire.Errorf(wire.ScopeInvalid, "entity %v is not the parent of scope %d", ref, e.Scope)
	}
	return parent, true, err
}

var errParentEnded = wire.Errorf(wire.Canceled, "its parent has ended")

func (l *Ledger) checkDepth(parent, child *In) *wire.Error {
	if child.Scope != 0 {
		return l.cfg.CheckDepth(int(parent.depth) + 1)
	}
	if parent.Parent != nil || parent.Scope != 0 {
		return errFlatTree
	}
	return nil
}

var errFlatTree = wire.Errorf(wire.DepthExceeded, "a tree in scope 0 has one level only")

func (l *Ledger) attachResult(e *In) *wire.Error {
	input := l.out(e.links.ReplyTo)
	if input == nil || !input.wantsResults() || e.announced != 0 && e.announced < input.pausedAt {
		return errResultVoid
	}
	if len(input.Results) >= l.cfg.MaxOpen {
		err := wire.Errorf(wire.EntityTooLarge, "the input has more than %d results (Options.MaxOpenEntities)", l.cfg.MaxOpen)
		l.Withdraw(input, err)
		return err
	}
	e.ReplyTo, input.Results, input.pinned = input, append(input.Results, e), true
	return nil
}

// start lets an entity's payload be read, unless a checkpoint holds it.
func (l *Ledger) start(e *In) {
	if !e.isOpen() {
		return
	}
	if e.scope.holds(e) {
		e.scope.held = append(e.scope.held, e)
		return
	}
	if e.links.IsParent {
		if err := l.bindScope(e); err != nil {
			l.Fail(e, err)
			return
		}
	}
	e.started = true
	l.events = append(l.events, Event{Kind: Started, In: e})
	if !e.IsParent() {
		l.report(e, wire.Status{Stat: wire.Processing})
	}
	l.claimLoose(e)
	for _, child := range l.takeOrphans(e.Ref) {
		if child.isOpen() {
			l.place(child)
		}
	}
}

func (l *Ledger) takeOrphans(parent wire.Ref) []*In {
	children := l.orphans[parent]
	delete(l.orphans, parent)
	return children
}

// Done says that e's payload was verified and, if it is a leaf, handled. For a
// parent that was Gathered, it says that the work on that is done.
func (l *Ledger) Done(e *In) {
	if e.verified = true; e.IsParent() && !e.rehydrating {
		l.rehydrate(e)
	} else {
		l.finish(e, nil, true)
	}
}

// Fail ends e with the status that err has, or FAILED, and fails all below it.
// It does nothing if e is final already.
func (l *Ledger) Fail(e *In, err *wire.Error) { l.finish(e, err, true) }

// finish gives e its final status: COMPLETE if err is nil.
func (l *Ledger) finish(e *In, err *wire.Error, tellPeer bool) {
	if !e.isOpen() {
		return
	}
	if e.Status, e.Err = wire.Complete, err; err != nil {
		e.Status = cmp.Or(err.Stat, wire.Failed)
	}
	s := e.scope
	s.open.remove(e.ID)
	s.remember(e.ID, l.cfg.Window)
	l.Received.close(err)
	l.stopWaiting(e)
	l.endFamily(e)

	if tellPeer {
		l.explain(e, err)
		status := wire.Status{Stat: e.Status}
		if err != nil {
			status.Claim = err.Claim
		}
		l.report(e, status)
	}
	l.events = append(l.events, Event{Kind: Ended, In: e})
	l.tellHeld(e.Ref)

	if err != nil {
		for _, result := range e.results {
			l.withdraw(result, errResultVoid)
		}
	}
	l.checkInSyncs(s)
	if e.Parent != nil {
		l.tallyChild(e)
	} else if e.ReplyTo != nil {
		l.settle(e.ReplyTo)
	}
	l.openGates()
}

// stopWaiting takes an entity that has ended off the lists where it waited.
func (l *Ledger) stopWaiting(e *In) {
	l.stopExpecting(e)
	if e.gated {
		l.leaveGate(e.sealedAt)
	}
	if e.hasHeader && !e.started {
		e.scope.held = without(e.scope.held, e)
		dropFrom(l.orphans, e.links.Parent, e)
	}
	if e.loose {
		l.keepLoose(e)
	}
}

func without(list []*In, e *In) []*In {
	if i := slices.Index(list, e); i >= 0 {
		return deleteAt(list, i)
	}
	return list
}

func dropFrom[K comparable](lists map[K][]*In, key K, e *In) {
	if list := without(lists[key], e); len(list) > 0 {
		lists[key] = list
	} else {
		delete(lists, key)
	}
}
