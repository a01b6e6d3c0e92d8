package lazily

import (
	"encoding/binary"
	"slices"
	"sort"
	"unique"
)

// A NodeSet is an immutable set of nodes, which need not exist. The zero value is
// empty. Equal sets are ==, which takes constant time.
type NodeSet struct {
	except bool                  // ids are the ones that it lacks
	ids    unique.Handle[string] // ascending, in 8 bytes each; zero if there are none
}

// Nodes returns the set of ids.
func Nodes(ids ...NodeID) NodeSet { return NodeSet{}.With(ids...) }

// AllNodes returns the set of every node, present or future.
func AllNodes() NodeSet { return NodeSet{except: true} }

// With returns s and ids together. It takes time that follows the size of both.
func (s NodeSet) With(ids ...NodeID) NodeSet { return s.edit(ids, !s.except) }

// Without returns s less ids.
func (s NodeSet) Without(ids ...NodeID) NodeSet { return s.edit(ids, s.except) }

// Has reports whether id is in the set.
func (s NodeSet) Has(id NodeID) bool {
	packed := s.packed()
	i := sort.Search(len(packed)/8, func(i int) bool { return unpack(packed[8*i:]) >= id })
	return s.except != (8*i < len(packed) && unpack(packed[8*i:]) == id)
}

func (s NodeSet) packed() string {
	if s.ids == (unique.Handle[string]{}) {
		return ""
	}
	return s.ids.Value()
}

func unpack(packed string) NodeID { return NodeID(binary.BigEndian.Uint64([]byte(packed[:8]))) }

func (s NodeSet) edit(ids []NodeID, add bool) NodeSet {
	var listed []NodeID
	for packed := s.packed(); packed != ""; packed = packed[8:] {
		listed = append(listed, unpack(packed))
	}
	if add {
		listed = append(listed, ids...)
		slices.Sort(listed)
	} else {
		listed = slices.DeleteFunc(listed, Nodes(ids...).Has)
	}
	var packed []byte
	for _, id := range slices.Compact(listed) {
		packed = binary.BigEndian.AppendUint64(packed, uint64(id))
	}
	if packed == nil {
		return NodeSet{except: s.except}
	}
	return NodeSet{s.except, unique.Make(string(packed))}
}

// Grants are what one peer may do. None implies another, and the zero value denies everything.
type Grants struct {
	Read, Write NodeSet
	// TriggerEffect has no message in the protocol. It is for the application to check, with Allows.
	TriggerEffect NodeSet
}

// Allows reports whether op is granted.
func (g Grants) Allows(op RemoteOp) bool {
	return op.Kind < opKinds && [...]NodeSet{g.Read, g.Write, g.TriggerEffect}[op.Kind].Has(op.Node)
}

// Filter returns m without the nodes that may not be read, or any edge of theirs.
// Epochs stay, so a Delta that is left with no ops still has to be sent.
// The result shares memory with m, which is not changed.
func (g Grants) Filter(m Message) Message {
	if g.Read == AllNodes() {
		return m
	}
	edge := func(e Edge) bool { return g.Read.Has(e.Dependent) && g.Read.Has(e.Dependency) }
	if s := m.Snapshot; s != nil {
		m.Snapshot = &Snapshot{
			Epoch: s.Epoch, Nodes: keep(s.Nodes, func(n Node) bool { return g.Read.Has(n.ID) }),
			Edges: keep(s.Edges, edge), Roots: keep(s.Roots, g.Read.Has),
		}
	}
	if d := m.Delta; d != nil {
		m.Delta = &Delta{BaseEpoch: d.BaseEpoch, Epoch: d.Epoch, Ops: keep(d.Ops, func(op Op) bool {
			if op.Type == OpEdgeAdd || op.Type == OpEdgeRemove {
				return edge(op.Edge)
			}
			return g.Read.Has(op.Node.ID)
		})}
	}
	return m
}

func keep[T any](items []T, wanted func(T) bool) (kept []T) {
	for _, item := range items {
		if wanted(item) {
			kept = append(kept, item)
		}
	}
	return kept
}
