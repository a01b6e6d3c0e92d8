package ledger

// A peer of ours says which part of its tree an entity is, unless it is from before
// revision 1 of the extension. For the others, that is worked out here.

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
