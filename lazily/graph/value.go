package graph

import (
	"context"
	"reflect"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
)

// NodeOptions configure a [Cell] or a [Slot]. Nil and the zero value give the defaults.
//
// A node whose ID is taken, or whose Key or tag is malformed, does not join the
// graph. Its ID is 0. Reading it gives the reason, and so does [Options.OnError].
type NodeOptions[T any] struct {
	// ID is what peers and grants know the node by. The default is one above the highest
	// so far, from 1. JavaScript peers refuse any above 2^53-1.
	ID lazily.NodeID
	// Key is a path for peers to find the node by, as [lazily.Node] describes.
	// Nothing checks that it is unique, but [FindCell] and [FindSlot] need it to be.
	Key string
	// Type is how the value crosses the wire. The default is [lazily.TypeOf].
	Type *lazily.Type[T]
	// Equal says whether a new value is no change. The default is == for numbers,
	// strings and pointers, and otherwise [reflect.DeepEqual], except that NaN equals NaN.
	Equal func(a, b T) bool
	// Check, if set, may refuse a value that a peer writes to a cell, with an error that the
	// writer is shown. [lazily.Identity] of ctx says who that is. Check runs with the graph
	// locked, so it should be quick, and may read other nodes with the Graph as their Scope.
	Check func(ctx context.Context, current, proposed T) error
	// OnDemand keeps a slot of [NewSlot] lazy while the graph is published. Replicas
	// then have it as stale or opaque, until something here reads it.
	OnDemand bool
}

// A value is what cells and slots have in common: a node that holds a T.
type value[T any] struct {
	node
	current T
	equal   func(a, b T) bool // This is nil for the default.

	canShare    bool // A T can be modified in place, and the node has to notice that.
	fingerprint fingerprint
}

// withDefaults returns a copy of opts that has a Type.
func withDefaults[T any](opts *NodeOptions[T]) NodeOptions[T] {
	o := option.Copy(opts)
	if o.Type == nil {
		o.Type = lazily.TypeOf[T]()
	}
	return o
}

// init applies options that have their defaults, except for the ID.
func (v *value[T]) init(kind kind, o *NodeOptions[T]) {
	v.kind = kind
	v.equal = o.Equal
	v.tag = o.Type.Tag
	v.key = o.Key
	v.onDemand = o.OnDemand
	if encode := o.Type.Encode; encode != nil {
		v.encode = func() ([]byte, error) { return encode(v.current) }
	}
}

func (v *value[T]) equalLocked(a, b T) bool {
	if v.equal == nil {
		return defaultEqual(a, b)
	}
	outer := v.g.enterLocked(inEqual)
	defer v.g.leaveLocked(outer)
	return v.equal(a, b)
}

// sharesLocked reports whether two values are deeply equal, and have memory in common.
func (v *value[T]) sharesLocked(a, b T) bool {
	walk := comparison{followPointers: v.tag == jsonTag}
	return walk.equal(reflect.ValueOf(a), reflect.ValueOf(b)) && walk.shared
}

func (v *value[T]) fingerprintLocked(steps int) fingerprint {
	if !v.canShare {
		return fingerprint{}
	}
	walk := fingerprinter{seed: v.g.seed, steps: steps, followPointers: v.tag == jsonTag}
	return walk.take(reflect.ValueOf(&v.current).Elem())
}

// Read returns the value to a computation, which from then on depends on it. If the
// node has failed, the computation ends here, and fails with the same error.
func (v *value[T]) Read(t *Tracker) T {
	t.read(&v.node)
	return v.current
}

// Get returns the value, computing it if need be. The error is an [*Error], and is
// not kept: the next Get computes again.
func (v *value[T]) Get(s Scope) (current T, err error) {
	v.inBatch(s, func() {
		v.g.pass = v.g.tickLocked() // In a new pass, what has failed is tried again.
		err = v.refresh()
		if err == nil {
			current = v.current
		}
	})
	return current, err
}
