package lazily

// Grants are what one peer may do. None implies another, and the zero value denies everything.
type Grants struct {
	Read, Write NodeSet
	// TriggerEffect has no message in the protocol. It is for the application to check, with Allows.
	TriggerEffect NodeSet
	// Commands lets the peer's commands through to Options.OnCommand.
	Commands bool
	// Identity names the peer to the code that checks its writes and commands: see [Identity].
	// It also keeps the outcomes of its commands apart from those of other peers.
	Identity string
}

// Allows reports whether op is granted by the ID of its node. For a prefix, use [NodeSet.HasNode].
func (g Grants) Allows(op RemoteOp) bool {
	switch op.Kind {
	case Read:
		return g.Read.Has(op.Node)
	case Write:
		return g.Write.Has(op.Node)
	case TriggerEffect:
		return g.TriggerEffect.Has(op.Node)
	}
	return false
}

// Filter returns m without the nodes that may not be read, or any edge of theirs.
// Epochs stay, so a Delta that is left with no ops still has to be sent.
// The result shares memory with m, which is not changed.
//
// Filter knows only the keys that m has, so in a Delta a prefix grants only the nodes
// that the Delta adds. A [Server] keeps track of the rest.
func (g Grants) Filter(m Message) Message {
	if g.Read == AllNodes() {
		return m
	}
	if m.Snapshot != nil {
		m.Snapshot = g.Read.filterSnapshot(m.Snapshot)
	}
	if m.Delta != nil {
		m.Delta = g.Read.filterDelta(m.Delta)
	}
	return m
}

// filterSnapshot returns the part of a Snapshot that is in the set.
func (s NodeSet) filterSnapshot(whole *Snapshot) *Snapshot {
	// Only the keys that matter are noted. Of nodes with the same ID, the last counts.
	keys := make(map[NodeID]string)
	prefixes := s.prefixes.value()
	for _, n := range whole.Nodes {
		if prefixes.covers(n.Key) {
			keys[n.ID] = n.Key
		} else {
			delete(keys, n.ID)
		}
	}

	has := func(id NodeID) bool { return s.has(id, keys[id]) }
	return &Snapshot{
		Epoch: whole.Epoch,
		Nodes: keep(whole.Nodes, func(n Node) bool { return s.HasNode(n) && has(n.ID) }),
		Edges: keep(whole.Edges, func(e Edge) bool { return has(e.Dependent) && has(e.Dependency) }),
		Roots: keep(whole.Roots, has),
	}
}

// filterDelta returns the ops of a Delta that are on nodes in the set.
func (s NodeSet) filterDelta(whole *Delta) *Delta {
	var keys *catalog
	if s.hasPrefixes() {
		keys = newCatalog(&Snapshot{})
	}

	part := &Delta{BaseEpoch: whole.BaseEpoch, Epoch: whole.Epoch}
	for i := range whole.Ops {
		op := &whole.Ops[i]
		if s.hasSubject(keys.subjectOf(op)) {
			part.Ops = append(part.Ops, *op)
		}
		keys.apply(op)
	}
	return part
}

// hasSubject reports whether the set has all that an op is about.
func (s NodeSet) hasSubject(about subject) bool {
	if about.isEdge && !s.has(about.otherID, about.otherKey) {
		return false
	}
	return s.has(about.id, about.key)
}

// keep returns a new slice of the items that are wanted, or nil if none is.
func keep[T any](items []T, wanted func(T) bool) []T {
	var kept []T
	for _, item := range items {
		if wanted(item) {
			kept = append(kept, item)
		}
	}
	return kept
}
