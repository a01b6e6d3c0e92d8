package lazily

// A catalog follows the Deltas of a graph to know the key of each node, since only a NodeAdd says
// it. A Server has one from the time that a peer is granted a prefix. A nil catalog knows no keys.
type catalog struct {
	epoch uint64
	keys  map[NodeID]string // This has every node, with or without a key.
	// looseEnds are the IDs that are no nodes, and that an edge has named.
	looseEnds map[NodeID]bool
}

// A subject is what an op is about: a node, or both ends of an edge.
type subject struct {
	id  NodeID
	key string

	isEdge   bool
	otherID  NodeID
	otherKey string
}

func newCatalog(s *Snapshot) *catalog {
	c := &catalog{
		epoch:     s.Epoch,
		keys:      make(map[NodeID]string, len(s.Nodes)),
		looseEnds: make(map[NodeID]bool),
	}
	for _, n := range s.Nodes {
		c.keys[n.ID] = n.Key
	}
	for _, e := range s.Edges {
		c.noteEdge(e)
	}
	return c
}

// keyOf returns the key of a node, or "" if there is no such node or it has none.
func (c *catalog) keyOf(id NodeID) string {
	if c == nil {
		return ""
	}
	return c.keys[id]
}

// subjectOf returns the subject of the next op, which has yet to be applied.
func (c *catalog) subjectOf(op *Op) subject {
	switch op.Type {
	case OpNodeAdd:
		return subject{id: op.Node.ID, key: op.Node.Key}
	case OpEdgeAdd, OpEdgeRemove:
		return subject{
			id:       op.Edge.Dependent,
			key:      c.keyOf(op.Edge.Dependent),
			isEdge:   true,
			otherID:  op.Edge.Dependency,
			otherKey: c.keyOf(op.Edge.Dependency),
		}
	}
	return subject{id: op.Node.ID, key: c.keyOf(op.Node.ID)}
}

// movedFrom reports whether the next op gives another key to an ID that is already
// in use, by a node or by an edge, and returns the key that it had.
func (c *catalog) movedFrom(op *Op) (oldKey string, moved bool) {
	if c == nil || op.Type != OpNodeAdd {
		return "", false
	}
	oldKey, exists := c.keys[op.Node.ID]
	isInUse := exists || c.looseEnds[op.Node.ID]
	return oldKey, isInUse && oldKey != op.Node.Key
}

// apply takes note of one op.
func (c *catalog) apply(op *Op) {
	if c == nil {
		return
	}
	switch op.Type {
	case OpNodeAdd:
		c.keys[op.Node.ID] = op.Node.Key
		delete(c.looseEnds, op.Node.ID)
	case OpNodeRemove:
		delete(c.keys, op.Node.ID)
		delete(c.looseEnds, op.Node.ID)
	case OpEdgeAdd:
		c.noteEdge(op.Edge)
	}
}

func (c *catalog) noteEdge(e Edge) {
	for _, end := range [...]NodeID{e.Dependent, e.Dependency} {
		if _, exists := c.keys[end]; !exists {
			c.looseEnds[end] = true
		}
	}
}

// catchUp applies the Deltas that were published while the catalog's Snapshot was taken.
// It reports false if they do not lead on from that, or if one is nil for a graph that was replaced.
func (c *catalog) catchUp(deltas []*Delta) bool {
	for _, delta := range deltas {
		if delta == nil {
			return false
		}
		if delta.Epoch <= c.epoch {
			continue // The Snapshot covered this Delta.
		}
		if delta.BaseEpoch != c.epoch {
			return false
		}
		for i := range delta.Ops {
			c.apply(&delta.Ops[i])
		}
		c.epoch = delta.Epoch
	}
	return true
}
