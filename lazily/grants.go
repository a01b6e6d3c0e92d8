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

// Allows reports whether op is granted.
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
func (g Grants) Filter(m Message) Message {
	if g.Read == AllNodes() {
		return m
	}
	if s := m.Snapshot; s != nil {
		m.Snapshot = &Snapshot{
			Epoch: s.Epoch,
			Nodes: keep(s.Nodes, func(n Node) bool { return g.Read.Has(n.ID) }),
			Edges: keep(s.Edges, g.mayReadEdge),
			Roots: keep(s.Roots, g.Read.Has),
		}
	}
	if d := m.Delta; d != nil {
		m.Delta = &Delta{
			BaseEpoch: d.BaseEpoch,
			Epoch:     d.Epoch,
			Ops:       keep(d.Ops, func(op Op) bool { return g.mayReadOp(&op) }),
		}
	}
	return m
}

func (g Grants) mayReadEdge(e Edge) bool {
	return g.Read.Has(e.Dependent) && g.Read.Has(e.Dependency)
}

func (g Grants) mayReadOp(op *Op) bool {
	if op.Type == OpEdgeAdd || op.Type == OpEdgeRemove {
		return g.mayReadEdge(op.Edge)
	}
	return g.Read.Has(op.Node.ID)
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
