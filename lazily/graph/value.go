package graph

import (
	"cmp"
	"reflect"

	"github.com/triwire/triwire/lazily"
)

// NodeOptions configure a [Cell] or a [Slot]. Nil and the zero value give the defaults.
//
// A node whose ID is taken, or whose Key or tag is malformed, does not join the
// graph. Reading it gives the reason, and so does [Options.OnError].
type NodeOptions[T any] struct {
	// ID is what peers and grants know it by. The default is one above the highest
	// so far, from 1. JavaScript peers refuse any above 2^53-1.
	ID lazily.NodeID
	// Key is a path for peers to find it by, as [lazily.Node] describes. Nothing checks that it is unique.
	Key string
	// Type is how its value crosses the wire. The default is [lazily.TypeOf].
	Type *lazily.Type[T]
	// Equal says whether a new value is no change. The default is == for numbers,
	// strings and pointers, and otherwise [reflect.DeepEqual].
	Equal func(a, b T) bool
	// OnDemand keeps a slot of [NewSlot] lazy while the graph is published. Replicas
	// then have it as stale or opaque, until something here reads it.
	OnDemand bool
}

// A value is a node that has one. Those that it is given or returns must not be modified.
type value[T any] struct {
	node
	current T
	equal   func(a, b T) bool
}

func (v *value[T]) init(s Scope, kind kind, opts *NodeOptions[T]) *lazily.Type[T] {
	opts = cmp.Or(opts, new(NodeOptions[T]))
	t := opts.Type
	if t == nil {
		t = lazily.TypeOf[T]()
	}
	v.kind, v.tag, v.key, v.onDemand, v.equal = kind, t.Tag, opts.Key, opts.OnDemand, opts.Equal
	if encode := t.Encode; encode != nil {
		v.encode = func() ([]byte, error) { return encode(v.current) }
	}
	if v.equal == nil {
		v.equal = defaultEqual[T]
	}
	s.Batch(func(b *Batch) { b.g.add(&v.node, opts.ID) })
	return t
}

func defaultEqual[T any](a, b T) bool {
	switch reflect.TypeFor[T]().Kind() {
	case reflect.Array, reflect.Func, reflect.Interface, reflect.Map, reflect.Slice, reflect.Struct:
		return reflect.DeepEqual(a, b)
	}
	return any(a) == any(b)
}

// Read returns the value to a computation, which from now on depends on it. If there
// is none, the computation ends here, and fails with the same error.
func (v *value[T]) Read(t *Tracker) T {
	t.read(&v.node)
	return v.current
}

// Get returns the value, computing it if need be. The error is an [*Error], and is
// not kept: the next Get computes again.
func (v *value[T]) Get(s Scope) (current T, err error) {
	v.in(s, func() {
		v.g.pass = v.g.tick()
		if err = v.refresh(); err == nil {
			current = v.current
		}
	})
	return current, err
}
