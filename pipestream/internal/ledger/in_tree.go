package ledger

import (
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// markParent takes a DEHYDRATING, which is all that marks a plain peer's parent.
func (l *Ledger) markParent(e *In) {
	if e.IsParent() || !e.isOpen() {
		return
	}
	e.children = new(manifest[In])
	if l.cfg.Extension {
		return
	}

	l.plainParents[e.ID] = append(l.plainParents[e.ID], e)
	// Nothing obliges a plain peer to send the parent itself.
	l.stopExpectingHeader(e)
	l.openGates()
}

// forgetParent drops a parent that a plain peer never sent, and has completed
// by itself. The parent's children go on alone.
func (l *Ledger) forgetParent(e *In) {
	for _, child := range e.children.openChildren() {
		delete(e.children.open, child)
		child.Parent = nil
	}
	l.finish(e, nil, silently)
}

// bindScope gives a parent the scope that its header names for its children.
func (l *Ledger) bindScope(e *In) *wire.Error {
	id := e.links.ChildScope
	if err := l.cfg.CheckScope(uint32(id)); err != nil {
		return err
	}
	s := l.ensureInScope(id)

	if id == 0 {
		// Scope 0 is shared, and so has no owner.
		if e.Parent != nil || e.Scope != 0 {
			return errFlatTree
		}
	} else {
		if id == e.Scope || s.owner != nil {
			return wire.Errorf(wire.ScopeInvalid, "scope %d is in use", id)
		}
		if err := l.cfg.CheckDepth(int(e.depth) + 1); err != nil {
			return err
		}
		s.owner = e
	}

	e.setChildScope(s)
	if e.children == nil {
		e.children = new(manifest[In])
	}
	return nil
}

func (e *In) setChildScope(s *inScope) {
	if earlier := e.childScope; earlier != nil {
		earlier.parents = deleteItem(earlier.parents, e)
	}
	e.childScope = s
	if s.id != 0 && e.isOpen() {
		s.parents = append(s.parents, e)
	}
}

// adopt enters a child, which may be final already, in its parent's manifest.
func (l *Ledger) adopt(parent, child *In) {
	if child.Parent != nil || parent.rehydrating {
		return
	}
	l.clearUnparented(child)
	child.Parent = parent
	if parent.childScope == nil {
		parent.setChildScope(child.scope)
	}
	if child.Scope != 0 {
		child.depth = min(parent.depth+1, uint8(l.cfg.Depth))
	}

	m := parent.children
	l.indexChild(m, child)
	m.add(child)
	if !child.isOpen() {
		l.recordFinal(child)
	}
	if m.total > uint64(l.cfg.Entities) {
		l.Fail(parent, tooManyEntities(l.cfg.Entities))
	}
}

// childEnded records a child's final status in its parent's manifest.
func (l *Ledger) childEnded(child *In) {
	m := child.Parent.children
	if _, open := m.open[child]; !open {
		return // The child was final when it was adopted, and was counted then.
	}
	l.recordFinal(child)
	l.tryRehydrate(child.Parent)
}

// recordFinal closes a child in its parent's manifest. If that takes the manifests past their budget, the parent fails.
func (l *Ledger) recordFinal(child *In) {
	parent := child.Parent
	m := parent.children
	m.close(child, child.Err == nil)
	if !parent.isOpen() {
		return // It has no digest to give.
	}

	before := m.finals.size()
	m.finals.add(child.ID, child.Status)
	grown := m.finals.size() - before
	l.manifestBytes += grown
	if limit := l.cfg.MaxManifestBytes; grown > 0 && limit > 0 && l.manifestBytes > limit {
		l.Fail(parent, wire.Errorf(wire.EntityTooLarge,
			"the manifests of open trees are above %d bytes in all (Options.BufferBytes)", limit))
	}
}

// markSealed takes note that the peer has announced the last child of e.
func (l *Ledger) markSealed(e *In) {
	if e.sealedAt != 0 || !e.isOpen() {
		return
	}
	if e.announcedAt == 0 {
		// With no PENDING of its own, the parent counts as older than its whole scope.
		e.announcedAt = firstPosition
		l.adoptUnparented(e)
	}
	e.sealedAt = l.position

	// Adopting too many children fails the parent.
	if e.isOpen() {
		e.gated = true
		l.waitAtGate(gate{in: e})
	}
}

// sealByDigest takes a digest from the scope's originator, which a plain peer
// may send when it is done with the scope.
func (l *Ledger) sealByDigest(id uint16) {
	s := l.inScopes.get(id)
	if s == nil || l.err != nil {
		return
	}

	if len(s.parents) == 0 {
		l.resetIfFinished(s)
		return
	}
	for _, parent := range slices.Clone(s.parents) {
		l.position++ // Each gate needs a position of its own.
		l.markSealed(parent)
	}
}

// tryRehydrate judges a parent by its policy, if nothing is left to wait for.
// The parent then ends, unless it has passed and the caller gathers it.
func (l *Ledger) tryRehydrate(e *In) {
	if !e.isOpen() || !e.IsParent() || e.rehydrating {
		return
	}
	hasAllChildren := e.sealedAt != 0 && !e.gated
	if !e.verified || !hasAllChildren || len(e.children.open) > 0 {
		return
	}

	if s := e.childScope; s != nil && s.id != 0 {
		l.Send(e.children.finals.digest(s.id))
	}
	if err := e.children.verdict(e.Policy); err != nil {
		l.Fail(e, err)
		return
	}

	l.sendInStatus(e, wire.Status{Stat: wire.Rehydrating})
	if e.Gathers {
		e.rehydrating = true
		l.emit(Event{Kind: Gathered, In: e})
		return
	}
	l.finish(e, nil, withStatus)
}
