package graph

// newTriggerLocked returns a hidden node that has no value, and only makes those that
// read it run again. Errors name it by key.
func (g *Graph) newTriggerLocked(key string) *node {
	n := &node{g: g, hidden: true, version: g.tickLocked()}
	n.key = key
	return n
}

// fire has the readers of a trigger run again. g.mu must be held.
func (n *node) fire() {
	g := n.g
	n.markDependents()
	if g.rollingBack {
		return // The trigger gets its old version back.
	}

	if g.undoable {
		version := n.version
		g.onRollbackLocked(func() { n.version = version })
	}
	n.version = g.tickLocked()
	g.changed = true
}
