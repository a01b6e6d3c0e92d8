package graph

import (
	"fmt"
	"slices"
	"strings"

	"github.com/triwire/triwire/lazily"
)

// Mirror adds a signal that has the value of the remote node with key. It is a node like
// any other, which opts may give a Key of its own. Their Type also decodes the remote
// value, and the default is the one that [lazily.Get] would use.
//
// While there is no value to be had, the signal and its readers fail with an error that matches
// [lazily.ErrNotFound], [lazily.ErrStale], [lazily.ErrOpaque], [lazily.ErrWrongType] or
// that of Decode. They recover as soon as there is one.
func Mirror[T any](s Scope, r *Remote, key string, opts *NodeOptions[T]) *Slot[T] {
	var given *lazily.Type[T]
	if opts != nil {
		given = opts.Type
	}
	decode := decoderFor(given)

	compute := func(t *Tracker) (T, error) {
		r.readKey(t, key)
		v, err := remoteValue(r.keys.At(key), decode)
		if err != nil {
			return v, fmt.Errorf("the remote node %q: %w", key, err)
		}
		return v, nil
	}
	return NewSignal(s, compute, opts)
}

// MirrorAll adds a collection of the remote nodes whose keys go on from prefix, at any
// depth. An entry's name is the rest of its key. If t is nil, values are decoded as by
// [lazily.Get]. The entries cannot be set here, and are not published again.
//
// An entry that is stale or does not decode fails as a [Mirror] does, and [Options.OnError]
// is told. So does a fold over the collection meanwhile, which never leaves an entry out.
func MirrorAll[T any](s Scope, r *Remote, prefix string, t *lazily.Type[T]) *Collection[T] {
	prefix = strings.TrimSuffix(prefix, "/")
	m := &collectionMirror[T]{decode: decoderFor(t)}

	r.liveness.inBatch(s, func() {
		m.Collection = newCollectionLocked(r.g, prefix, withDefaults[T](nil))
		m.mirrored = true
		m.canShare = false // Each value is fresh from the decoder.
		m.failed = make(map[*entry[T]]struct{})
		r.collections[prefix] = append(r.collections[prefix], m)

		var keys []string
		for n := range r.keys.Under(prefix) {
			if n.Key != prefix {
				keys = append(keys, n.Key)
			}
		}
		slices.Sort(keys)
		for _, key := range slices.Compact(keys) {
			m.mirrorLocked(r, key)
		}
	})
	return m.Collection
}

// A decoder gives the value of a remote node.
type decoder[T any] func(lazily.Node) (T, error)

// decoderFor returns the decoder of t, or if that is nil, one that goes by a node's tag.
func decoderFor[T any](t *lazily.Type[T]) decoder[T] {
	if t != nil {
		return t.Value
	}
	ready, json := lazily.TypeOf[T](), lazily.JSONType[T]()
	return func(n lazily.Node) (T, error) {
		if n.TypeTag == jsonTag {
			return json.Value(n)
		}
		return ready.Value(n)
	}
}

// remoteValue returns the value of the nodes that have one key, of which there has to be one.
func remoteValue[T any](nodes []*remoteNode, decode decoder[T]) (v T, err error) {
	if err := checkOnlyOne(len(nodes)); err != nil {
		return v, err
	}
	if nodes[0].stale {
		return v, lazily.ErrStale
	}
	return decode(nodes[0].Node)
}

// A collectionMirror sets a Collection from a Remote.
type collectionMirror[T any] struct {
	*Collection[T]
	decode decoder[T]
}

func (m *collectionMirror[T]) isDisposedLocked() bool { return m.contents.disposed }

// mirrorLocked makes the entry for key agree with the Remote.
func (m *collectionMirror[T]) mirrorLocked(r *Remote, key string) {
	name := key[len(m.keyOf("")):]
	e := m.byName[name]
	nodes := r.keys.At(key)
	if len(nodes) == 0 {
		if e != nil {
			e.cell.dispose()
		}
		return
	}

	v, err := m.decodeLocked(nodes)
	if e == nil {
		e = m.newEntry(name)
		e.cell.hidden = true
		e.insertAt(len(m.entries))
	}
	cell := e.cell
	isUnchanged := err == nil && cell.hasValue() && defaultEqual(cell.current, v)
	if isUnchanged {
		return
	}

	cell.err = nil
	if err != nil {
		cell.err = cell.report(err)
	}
	cell.assignLocked(v, m.g.tickLocked())
}

func (m *collectionMirror[T]) decodeLocked(nodes []*remoteNode) (v T, err error) {
	outer := m.g.enterLocked(inMirror)
	defer m.g.leaveLocked(outer)
	err = callGuarded("Type.Decode", func() (err error) {
		v, err = remoteValue(nodes, m.decode)
		return err
	})
	return v, err
}
