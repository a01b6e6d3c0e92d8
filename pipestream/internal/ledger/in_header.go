package ledger

import (
	"cmp"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Header takes the header of an entity's stream, or as much of a bad header as
// names the entity, with its fault. If Header returns an error, the caller is to
// stop the stream. Otherwise the payload is to wait for the Started event.
//
// Each further chunk of an entity gives the same In again.
func (l *Ledger) Header(h wire.Header, fault *wire.Error) (*In, *wire.Error) {
	if l.err != nil {
		return nil, l.err
	}

	ref, _ := h.Ref()
	e := l.in(ref)
	if e == nil {
		if l.hasEnded(ref) {
			return nil, wire.Errorf(wire.Canceled, "entity %v has already ended", ref)
		}
		e = l.newIn(ref)
		if e == nil {
			return nil, l.err
		}
	}
	if e.hasHeader {
		return l.furtherHeader(e, h, fault)
	}

	links, linkFault := h.Links()
	e.hasHeader = true
	e.chunked = h.ChunkInfo != nil
	e.long = h.Size() > LongPayload
	e.links = links
	l.stopTimer(&e.timer)
	l.noteOvertaking(e)
	e.fault = cmp.Or(fault, linkFault, e.fault)
	if l.cfg.Layer >= 2 {
		e.Policy = h.CompletionPolicy
	}
	if h.Partial || linkFault != nil {
		l.failUnlinked(e, e.fault)
		return nil, e.fault
	}

	l.link(e)
	l.recheckInSyncs(e) // They may have taken e for the child of another parent.
	l.stopExpectingHeader(e)
	l.openGates()
	if err := cmp.Or(e.fault, e.Err); err != nil {
		return nil, err
	}
	return e, nil
}

// furtherHeader is Header for an entity that has a stream already. Only a
// chunked entity may have more than one.
func (l *Ledger) furtherHeader(e *In, h wire.Header, fault *wire.Error) (*In, *wire.Error) {
	if e.chunked && fault != nil {
		l.Fail(e, fault)
		return nil, fault
	}
	if e.chunked && h.ChunkInfo != nil {
		return e, nil
	}
	return nil, wire.Errorf(wire.EntityInvalid, "entity %v already has a stream", e.Ref)
}

// failUnlinked fails an entity whose links we shall never learn. If the entity
// is a root, it may have been the result of any of our inputs.
func (l *Ledger) failUnlinked(e *In, err *wire.Error) {
	// A peer that cancels a result fails the result's input too.
	if e.Scope == 0 && err.Code != wire.Canceled {
		position := e.announcedAt
		if position == 0 {
			position = l.position + 1 // The PENDING is yet to come.
		}
		l.lostAt = max(l.lostAt, position)
		l.lostErr = err
	}
	l.Fail(e, err)
}

// link ties e to its parent or its input, and starts e. If the parent has not
// started, e waits as an orphan, and the parent's start calls link again.
func (l *Ledger) link(e *In) {
	parent, ready, err := l.findParent(e)
	if !ready {
		l.orphans[e.links.Parent] = append(l.orphans[e.links.Parent], e)
		l.startWait(e)
		return
	}
	if err == nil {
		err = l.attach(e, parent)
	}

	l.stopTimer(&e.timer)
	l.clearUnparented(e)
	if err := cmp.Or(e.fault, err); err != nil {
		l.Fail(e, err)
		return
	}
	l.start(e)
}

// findParent returns the parent that e's header names, or nil for a root. The
// answer is not ready while the parent has yet to start.
func (l *Ledger) findParent(e *In) (parent *In, ready bool, err *wire.Error) {
	if !e.links.ParentScoped {
		return l.findPlainParent(e), true, nil
	}

	ref := e.links.Parent
	parent = l.in(ref)
	if parent == nil && l.hasEnded(ref) {
		return nil, true, errParentEnded
	}
	if parent == nil || (parent != e && !parent.started) {
		return nil, false, nil
	}

	ownsOtherScope := parent.links.IsParent && parent.links.ChildScope != e.Scope
	if parent == e || !parent.IsParent() || ownsOtherScope {
		return nil, true, wire.Errorf(wire.ScopeInvalid, "entity %v is not the parent of scope %d", ref, e.Scope)
	}
	return parent, true, nil
}

// findPlainParent finds a parent by its ID, which is all that a plain peer gives.
// Without exactly one parent of that ID it returns nil, and e is processed on its own.
func (l *Ledger) findPlainParent(e *In) *In {
	id := e.links.Parent.ID
	if e.Parent != nil && e.Parent.ID == id {
		return e.Parent
	}

	var parent *In
	for _, candidate := range l.plainParents[id] {
		if candidate == e {
			continue
		}
		if parent != nil {
			return nil
		}
		parent = candidate
	}
	return parent
}

// attach makes e a child of parent. If parent is nil, e is a result or stands
// alone. The error says why e has to fail.
func (l *Ledger) attach(e, parent *In) *wire.Error {
	switch {
	case parent != nil && parent.rehydrating:
		return errParentEnded
	case e.Parent != nil && e.Parent != parent:
		return wire.Errorf(wire.ScopeInvalid,
			"it was announced in the scope of %v, and its header names another parent", e.Parent.Ref)
	case parent != nil:
		l.adopt(parent, e)
		e.ReplyTo = parent.ReplyTo
		return l.checkDepth(parent, e)
	case e.links.ReplyTo.ID != 0:
		return l.attachResult(e)
	case e.afterDrain:
		return wire.Errorf(wire.Draining, "the connection is shutting down")
	case e.Scope != 0:
		return l.cfg.CheckDepth(1)
	default:
		return nil
	}
}

// checkDepth refuses a child that lies deeper than the connection allows.
func (l *Ledger) checkDepth(parent, child *In) *wire.Error {
	if child.Scope != 0 {
		return l.cfg.CheckDepth(int(parent.depth) + 1)
	}
	if parent.Parent != nil || parent.Scope != 0 {
		return errFlatTree
	}
	return nil
}

// attachResult adds e to the results of the input that its header names.
func (l *Ledger) attachResult(e *In) *wire.Error {
	input := l.out(e.links.ReplyTo)
	if input == nil || !input.wantsResults() {
		return errResultVoid
	}
	fromEarlierAttempt := e.announcedAt != 0 && e.announcedAt < input.pausedAt
	if fromEarlierAttempt {
		return errResultVoid
	}
	if len(input.Results) >= l.cfg.MaxOpen {
		err := wire.Errorf(wire.EntityTooLarge,
			"the input has more than %d results (Options.MaxOpenEntities)", l.cfg.MaxOpen)
		l.Withdraw(input, err)
		return err
	}

	e.ReplyTo = input
	input.Results = append(input.Results, e)
	input.pinned = true
	return nil
}

// start lets e's payload be read, unless a checkpoint holds e back.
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
	l.emit(Event{Kind: Started, In: e})
	if !e.IsParent() {
		l.sendInStatus(e, wire.Status{Stat: wire.Processing})
	}

	// Children may have overtaken their parent.
	l.adoptUnparented(e)
	l.stopExpectingParent(e)
	for _, child := range l.takeOrphans(e.Ref) {
		if child.isOpen() {
			l.link(child)
		}
	}
}

// takeOrphans removes and returns the children that wait for a parent.
func (l *Ledger) takeOrphans(parent wire.Ref) []*In {
	children := l.orphans[parent]
	delete(l.orphans, parent)
	return children
}
