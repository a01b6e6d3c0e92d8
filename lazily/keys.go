package lazily

import (
	"cmp"
	"slices"
	"sync"

	"github.com/triwire/triwire/lazily/internal/keytree"
)

// Lookup returns the node that has a key. Of several that have it, which a producer
// should not allow, it returns the one with the lowest ID.
//
// It takes constant time in a [Replica], a [Receiver] and the View of [Replica.Read],
// once their keys are indexed: that happens at the first use after each Snapshot.
func Lookup(view View, key string) (n Node, ok bool) {
	readMirror(view, func(m *mirror) {
		if found := m.lookup(key); found != nil {
			n, ok = found.Node, true
		}
	})
	return n, ok
}

// Under returns the nodes whose keys start with the whole segments of prefix, in the order
// of their keys. So "a" and "a/b" are under "a" or "a/", and "ab" is not. Every node that has
// a key is under "". It takes time that follows what it finds, where [Lookup] is quick.
func Under(view View, prefix string) []Node {
	var nodes []Node
	readMirror(view, func(m *mirror) {
		for id := range m.keyIndex().Under(prefix) {
			nodes = append(nodes, m.nodes[id].Node)
		}
	})
	slices.SortFunc(nodes, func(a, b Node) int {
		return cmp.Or(cmp.Compare(a.Key, b.Key), compareNodes(a, b))
	})
	return nodes
}

// readMirror calls f with the graph behind a view, or with a copy if the view is the application's.
func readMirror(view View, f func(*mirror)) {
	switch v := view.(type) {
	case *Replica:
		v.read(func(v View) { readMirror(v, f) })
	case readOnlyView:
		readMirror(v.View, f)
	case *Receiver:
		f(&v.graph)
	default:
		f(new(newMirror(view.Snapshot())))
	}
}

// A lazyKeys is the index of a mirror's keys. It is built at its first use, so that a program
// which goes by IDs does not pay for it. That use may be under a read lock, hence the Once.
type lazyKeys struct {
	once sync.Once
	tree *keytree.Tree[NodeID] // This is nil until it is built.
}

// keyIndex returns the IDs of the nodes by their keys.
func (m *mirror) keyIndex() *keytree.Tree[NodeID] {
	if m.keys == nil {
		return new(keytree.Tree[NodeID]) // The zero mirror has no nodes.
	}
	m.keys.once.Do(func() {
		tree := new(keytree.Tree[NodeID])
		for id, n := range m.nodes {
			if n.Key != "" {
				tree.Add(n.Key, id)
			}
		}
		m.keys.tree = tree
	})
	return m.keys.tree
}

// lookup returns the node with the lowest ID of those that have a key, or nil.
func (m *mirror) lookup(key string) *mirroredNode {
	ids := m.keyIndex().At(key)
	if len(ids) == 0 {
		return nil
	}
	return m.nodes[slices.Min(ids)]
}

// resolve is [Editor.Resolve].
func (m *mirror) resolve(id NodeID, key string) (NodeID, string, bool) {
	n := m.nodes[id]
	if key != "" {
		n = m.lookup(key)
	}
	if n == nil {
		return 0, "", false
	}
	return n.ID, n.Key, true
}

// reindex keeps an index that was built in step with the node that is about to be stored under id.
// A nil node is about to be removed.
func (m *mirror) reindex(id NodeID, n *mirroredNode) {
	if m.keys == nil || m.keys.tree == nil {
		return
	}
	from, to := keyOf(m.nodes[id]), keyOf(n)
	if from == to {
		return
	}
	if from != "" {
		m.keys.tree.Remove(from, id)
	}
	if to != "" {
		m.keys.tree.Add(to, id)
	}
}

// keyOf returns the key of a node, or "" for nil.
func keyOf(n *mirroredNode) string {
	if n == nil {
		return ""
	}
	return n.Key
}
