package lazily

import (
	"iter"
	"slices"
)

// nodes iterates over the nodes of a Snapshot or Delta that carry a value.
func (m Message) nodes() iter.Seq[*Node] {
	return func(yield func(*Node) bool) {
		if s := m.Snapshot; s != nil {
			for i := range s.Nodes {
				if !yield(&s.Nodes[i]) {
					return
				}
			}
		}
		if d := m.Delta; d != nil {
			for i := range d.Ops {
				op := &d.Ops[i]
				hasValue := op.Type == OpCellSet || op.Type == OpSlotValue || op.Type == OpNodeAdd
				if hasValue && !yield(&op.Node) {
					return
				}
			}
		}
	}
}

// anyNode reports whether match is true of any node that carries a value.
func (m Message) anyNode(match func(*Node) bool) bool {
	for n := range m.nodes() {
		if match(n) {
			return true
		}
	}
	return false
}

// withOwnNodes returns a copy of a Snapshot or Delta whose nodes may be changed, and its epoch.
func (m Message) withOwnNodes() (_ Message, epoch uint64) {
	if m.Snapshot != nil {
		s := *m.Snapshot
		s.Nodes = slices.Clone(s.Nodes)
		return Message{Snapshot: &s}, s.Epoch
	}
	d := *m.Delta
	d.Ops = slices.Clone(d.Ops)
	return Message{Delta: &d}, d.Epoch
}

// withoutKeys returns a Snapshot or Delta whose nodes have no keys. It does not change m.
func (m Message) withoutKeys() Message {
	hasKey := func(n *Node) bool { return n.Key != "" }
	if !m.anyNode(hasKey) {
		return m
	}
	m, _ = m.withOwnNodes()
	for n := range m.nodes() {
		n.Key = ""
	}
	return m
}
