package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// Unless a child's header says which part of its tree it is, that is worked out here.

// ImpliesIndex reports whether a peer with the extension is sure to work out index for o,
// which must be the latest entity to be opened.
func (o *Out) ImpliesIndex(index int64) bool {
	if o.Scope == 0 || o.scope.startInDoubt {
		return false
	}
	return uint64(index) == o.parent.children.total-1
}

// indexChild sets the Index of a child that is about to enter the manifest m.
//
// A peer with the extension numbers a tree's parts in order, which a stream that overtakes
// another cannot disturb. A plain peer's IDs say nothing, and neither do those of scope 0.
func (l *Ledger) indexChild(m *manifest[In], child *In) {
	if !l.cfg.Extension || child.Scope == 0 {
		child.Index = int64(m.total)
		return
	}

	// Announcements are adopted in order. If the child's has yet to come, so has that of the first child.
	if m.total == 0 {
		m.firstID = child.ID
		if child.announcedAt == 0 {
			m.firstID = nextID(child.scope.lastAnnounced)
		}
	}
	child.Index = int64(distance(m.firstID, child.ID))
	if child.ID < m.firstID {
		child.Index-- // The circle has a place for 0, which is no ID.
	}
}

// noteOwnersEnd sets startInDoubt for the next owner. A peer that has completed this one has read its children's IDs.
func (s *outScope) noteOwnersEnd(owner *Out) {
	if owner.Status != wire.Complete {
		s.startInDoubt = true
	} else if owner.children.total > 0 {
		s.startInDoubt = false
	}
}
