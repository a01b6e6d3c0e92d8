package lazily

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sort"
	"unique"
)

// A NodeSet is an immutable set of nodes, which need not exist. It names them by ID, or by a
// prefix of their keys. The zero value is empty. Equal sets are ==, which takes constant time.
type NodeSet struct {
	// all says that the set has every node that is not excluded. It then has nothing else.
	all      bool
	included interned[packedIDs]
	prefixes interned[packedPrefixes]
	// excluded are the exceptions to all or to the prefixes. None of them is included.
	excluded interned[packedIDs]
}

// Nodes returns the set of ids.
func Nodes(ids ...NodeID) NodeSet { return NodeSet{}.With(ids...) }

// AllNodes returns the set of every node, present or future.
func AllNodes() NodeSet { return NodeSet{all: true} }

// With returns s and ids together. It takes time that follows the size of both.
func (s NodeSet) With(ids ...NodeID) NodeSet {
	s.excluded = intern(s.excluded.value().without(ids))
	if !s.all {
		s.included = intern(s.included.value().with(ids))
	}
	return s
}

// WithPrefix returns s together with every node, present or future, whose key starts with these
// segments and has more. So WithPrefix("shop", "ann") adds "shop/ann/orders/7", and neither
// "shop/anna/total" nor "shop/ann" itself.
//
// Each argument is one segment, so a user's name can never reach into another's share. One that is
// empty or has a slash gives an empty set, and an error that matches [ErrInvalid].
//
// A peer that may read by a prefix is sent nothing of a batch in which it may read nothing.
// Its epochs count only the batches that it is sent, and so fall behind the Producer's.
// If its Snapshot would be above its limit, it gets the largest values as opaque.
func (s NodeSet) WithPrefix(segments ...string) (NodeSet, error) {
	prefix, err := makePrefix(segments)
	if err != nil {
		return NodeSet{}, invalid(fmt.Errorf("the prefix %.64q: %w", segments, err))
	}
	if !s.all {
		s.prefixes = intern(s.prefixes.value().with(prefix))
	}
	return s, nil
}

// Without returns s less ids. If s has a prefix, they stay out whatever their keys,
// until [NodeSet.With] names them.
func (s NodeSet) Without(ids ...NodeID) NodeSet {
	s.included = intern(s.included.value().without(ids))
	if s.all || s.hasPrefixes() {
		s.excluded = intern(s.excluded.value().with(ids))
	}
	return s
}

// Has reports whether the set has a node by its ID alone, whatever its key.
func (s NodeSet) Has(id NodeID) bool { return s.has(id, "") }

// HasNode reports whether the set has a node by its ID or by its key.
func (s NodeSet) HasNode(n Node) bool { return s.has(n.ID, n.Key) }

func (s NodeSet) has(id NodeID, key string) bool {
	if s.all || s.prefixes.value().covers(key) {
		return !s.excluded.value().contains(id)
	}
	return s.included.value().contains(id)
}

func (s NodeSet) hasPrefixes() bool { return s.prefixes.value() != "" }

// An interned is a string for which == is quick. The zero value is the empty string.
type interned[S ~string] struct {
	handle unique.Handle[S]
}

func intern[S ~string](s S) interned[S] {
	if s == "" {
		return interned[S]{}
	}
	return interned[S]{handle: unique.Make(s)}
}

func (i interned[S]) value() S {
	if i == (interned[S]{}) {
		return ""
	}
	return i.handle.Value()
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

func (p packedIDs) with(ids []NodeID) packedIDs {
	list := append(p.unpack(), ids...)
	slices.Sort(list)
	return packIDs(slices.Compact(list))
}

func (p packedIDs) without(ids []NodeID) packedIDs {
	if p == "" {
		return p
	}
	unwanted := packedIDs("").with(ids)
	return packIDs(slices.DeleteFunc(p.unpack(), unwanted.contains))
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
