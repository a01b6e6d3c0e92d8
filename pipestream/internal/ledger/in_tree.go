package ledger

import (
	"maps"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// markParent takes a DEHYDRATING, which is all that marks a plain peer's parent.
func (l *Ledger) markParent(e *In) {
	if e.IsParent() || !e.isOpen() {
		return
	}
	e.children = new(manifest[In])
	if !l.cfg.Extension {
		l.dehydrating[e.ID] = append(l.dehydrating[e.ID], e)
		// Nothing obliges it to send the parent itself.
		l.stopExpecting(e)
		l.openGates()
	}
}

// forgetParent drops a parent that a plain peer never sent and has completed
// by itself. Its children go on alone.
func (l *Ledger) forgetParent(e *In) {
	for _, child := range e.children.open.Values() {
		e.children.open.Remove(&child.sibling)
		child.Parent = nil
	}
	l.finish(e, nil, false)
}

// bindScope gives a parent the scope that its header names.
func (l *Ledger) bindScope(e *In) *wire.Error {
	id := e.links.ChildScope
	if err := l.cfg.CheckScope(uint32(id)); err != nil {
		return err
	}
	switch {
	case id == 0 && (e.Parent != nil || e.Scope != 0):
		return errFlatTree
	case id == 0:
	case id == e.Scope || l.inScope(id).owner != nil:
		return wire.Errorf(wire.ScopeInvalid, "scope %d is in use", id)
	default:
		if err := l.cfg.CheckDepth(int(e.depth) + 1); err != nil {
			return err
		}
		l.inScope(id).owner = e
	}
	if e.childScope = l.inScope(id); e.children == nil {
		e.children = new(manifest[In])
	}
	return nil
}

func (l *Ledger) loosen(e *In) {
	if earlier := e.scope.loose[e.ID]; earlier != nil {
		l.unloosen(earlier)
	}
	e.loose = true
	l.looseCount++
}

// keepLoose remembers an entity that has ended, for a parent that may yet claim it.
func (l *Ledger) keepLoose(e *In) {
	if e.scope.loose == nil {
		e.scope.loose = make(map[uint32]*In)
	}
	e.scope.loose[e.ID], e.deadline = e, l.after(l.cfg.Timeout)
}

func (l *Ledger) unloosen(e *In) {
	if e.loose {
		delete(e.scope.loose, e.ID)
		e.loose = false
		l.looseCount--
	}
}

// claimLoose gives a parent the entities of its scope that were announced after
// it. Those announced before it belong to an earlier parent that failed.
func (l *Ledger) claimLoose(parent *In) {
	s := parent.childScope
	if s == nil || s.owner != parent || parent.announced == 0 {
		return
	}
	for _, e := range byID(slices.AppendSeq(s.open.all(), maps.Values(s.loose))) {
		if e.loose && e.announced > parent.announced && parent.isOpen() {
			l.adopt(parent, e)
		}
	}
}

// adopt enters a child, which may be final already, in its parent's manifest.
func (l *Ledger) adopt(parent, child *In) {
	if child.Parent != nil || parent.rehydrating {
		return
	}
	l.unloosen(child)
	if child.Parent = parent; parent.childScope == nil {
		parent.childScope = child.scope
	}
	if child.Scope != 0 {
		child.depth = min(parent.depth+1, uint8(l.cfg.Depth))
	}
	parent.children.add(&child.sibling, child)
	if !child.isOpen() {
		parent.children.finals.add(child.ID, child.Status)
		parent.children.close(&child.sibling, child.Err == nil)
	}
	if parent.children.children > uint64(l.cfg.Entities) {
		l.Fail(parent, tooManyEntities(l.cfg.Entities))
	}
}

func (l *Ledger) tallyChild(e *In) {
	m := e.Parent.children
	if m.open.Get(&e.sibling) != nil {
		m.finals.add(e.ID, e.Status)
		m.close(&e.sibling, e.Err == nil)
		l.rehydrate(e.Parent)
	}
}

// seal takes note that a parent has announced its last child.
func (l *Ledger) seal(e *In) {
	if e.sealedAt != 0 || !e.isOpen() {
		return
	}
	if e.announced == 0 {
		e.announced = 1 // before everything
		l.claimLoose(e)
	}
	if e.sealedAt = l.position; e.isOpen() {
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
	parents := slices.DeleteFunc(l.openIns(), func(e *In) bool { return e.childScope != s })
	if len(parents) == 0 {
		l.forgetScope(s)
	}
	for _, parent := range parents {
		l.position++
		l.seal(parent)
	}
}

// rehydrate resolves a parent if nothing is left to wait for.
func (l *Ledger) rehydrate(e *In) {
	if !e.isOpen() || !e.IsParent() || !e.verified || e.sealedAt == 0 || e.gated || e.children.open.Len() > 0 || e.rehydrating {
		return
	}
	if s := e.childScope; s != nil && s.id != 0 {
		l.Send(e.children.finals.digest(s.id))
	}
	err := e.children.verdict(e.Policy)
	if err == nil {
		l.report(e, wire.Status{Stat: wire.Rehydrating})
	}
	if e.rehydrating = err == nil && e.Gathers; e.rehydrating {
		l.events = append(l.events, Event{Kind: Gathered, In: e})
		return
	}
	l.finish(e, err, true)
}

// endFamily fails the children of an entity that has ended, and frees their scope.
func (l *Ledger) endFamily(e *In) {
	for _, child := range l.takeOrphans(e.Ref) {
		l.unloosen(child)
		l.Fail(child, errParentEnded)
	}
	if !e.IsParent() {
		return
	}
	dropFrom(l.dehydrating, e.ID, e)
	for _, child := range byID(e.children.open.Values()) {
		l.Fail(child, errParentEnded)
	}
	if s := e.childScope; s != nil {
		if s.owner == e {
			s.owner = nil
		}
		l.forgetScope(s)
	}
}

// forgetScope drops a plain peer's finished scope, whose numbering may start over.
func (l *Ledger) forgetScope(s *inScope) {
	if !l.cfg.Extension && s.id != 0 && s.owner == nil && s.open.len() == 0 {
		for _, e := range s.loose {
			l.unloosen(e)
		}
		s.over, s.cursor, s.loose = tally{}, 0, nil
	}
}
