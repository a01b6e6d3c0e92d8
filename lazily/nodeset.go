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
	// complement says that the set has every node but the listed ones.
	complement bool
	// listed is interned, which is what makes == quick. It is zero for an empty list.
	listed unique.Handle[packedIDs]
}

// Nodes returns the set of ids.
func Nodes(ids ...NodeID) NodeSet { return NodeSet{}.With(ids...) }

// AllNodes returns the set of every node, present or future.
func AllNodes() NodeSet { return NodeSet{complement: true} }

// With returns s and ids together. It takes time that follows the size of both.
func (s NodeSet) With(ids ...NodeID) NodeSet {
	if s.complement {
		return s.removeFromList(ids)
	}
	return s.addToList(ids)
}

// Without returns s less ids.
func (s NodeSet) Without(ids ...NodeID) NodeSet {
	if s.complement {
		return s.addToList(ids)
	}
	return s.removeFromList(ids)
}

// Has reports whether id is in the set.
func (s NodeSet) Has(id NodeID) bool {
	isListed := s.list().contains(id)
	return isListed != s.complement
}

func (s NodeSet) list() packedIDs {
	var none unique.Handle[packedIDs]
	if s.listed == none {
		return ""
	}
	return s.listed.Value()
}

func (s NodeSet) addToList(ids []NodeID) NodeSet {
	list := append(s.list().unpack(), ids...)
	slices.Sort(list)
	return s.withList(slices.Compact(list))
}

func (s NodeSet) removeFromList(ids []NodeID) NodeSet {
	list := slices.DeleteFunc(s.list().unpack(), Nodes(ids...).Has)
	return s.withList(list)
}

// withList returns s with another list, which must be strictly ascending.
func (s NodeSet) withList(list []NodeID) NodeSet {
	if len(list) == 0 {
		return NodeSet{complement: s.complement}
	}
	return NodeSet{complement: s.complement, listed: unique.Make(packIDs(list))}
}

// packedIDs is an ascending list of IDs, kept as a string so that it can be interned.
type packedIDs string

// packedIDSize is the number of bytes that each ID takes, big-endian.
const packedIDSize = 8

func packIDs(ids []NodeID) packedIDs {
	b := make([]byte, 0, packedIDSize*len(ids))
	for _, id := range ids {
		b = binary.BigEndian.AppendUint64(b, uint64(id))
	}
	return packedIDs(b)
}

func (p packedIDs) len() int { return len(p) / packedIDSize }

func (p packedIDs) at(i int) NodeID {
	start := packedIDSize * i
	return NodeID(binary.BigEndian.Uint64([]byte(p[start : start+packedIDSize])))
}

func (p packedIDs) contains(id NodeID) bool {
	i := sort.Search(p.len(), func(i int) bool { return p.at(i) >= id })
	return i < p.len() && p.at(i) == id
}

func (p packedIDs) unpack() []NodeID {
	ids := make([]NodeID, p.len())
	for i := range ids {
		ids[i] = p.at(i)
	}
	return ids
}
