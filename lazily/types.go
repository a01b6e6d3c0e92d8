package lazily

import (
	"context"
	"fmt"
	"reflect"
)

// A Type is the codec for the values of one type tag.
type Type[T any] struct {
	Tag string
	// Encode returns bytes that share no memory with v. If it is nil, values are opaque.
	Encode func(v T) ([]byte, error)
	// Decode returns a value that shares no memory with b. It sees what peers write, and
	// so is the place to refuse a value. If it is nil, all are refused.
	Decode func(b []byte) (T, error)
}

// Node returns a node with the value v, for [Replica.Write] or [NodeAdd].
func (t *Type[T]) Node(id NodeID, v T) (Node, error) {
	if t.Encode == nil {
		return Node{}, nodeError(id, ErrOpaque)
	}
	b, err := t.Encode(v)
	return Node{ID: id, TypeTag: t.Tag, Value: Payload(b)}, nodeError(id, err)
}

// Value decodes a node. It fails with [ErrOpaque] if the node has no bytes, and with
// [ErrWrongType] if the node has another tag.
func (t *Type[T]) Value(n Node) (v T, err error) {
	if !n.Value.isInline() {
		return v, nodeError(n.ID, ErrOpaque)
	}
	if n.TypeTag != t.Tag || t.Decode == nil {
		err = fmt.Errorf("%w: it is %q, which is not read as %v", ErrWrongType, n.TypeTag, reflect.TypeFor[T]())
		return v, nodeError(n.ID, err)
	}
	v, err = t.Decode(n.Value.Payload)
	return v, nodeError(n.ID, err)
}

// Get is [Type.Value] of a node in view, or fails with [ErrNotFound]. For a node that
// is out of date, it returns the last value with [ErrStale].
func (t *Type[T]) Get(view View, id NodeID) (v T, err error) {
	// The value and its staleness have to come from one epoch.
	if r, ok := view.(*Replica); ok {
		r.read(func(view View) {
			v, err = t.Get(view, id)
		})
		return v, err
	}

	n, ok := view.Node(id)
	if !ok {
		return v, nodeError(id, ErrNotFound)
	}
	v, err = t.Value(n)
	if err != nil {
		return v, err
	}
	if view.Stale(id) {
		return v, nodeError(id, ErrStale)
	}
	return v, nil
}

// Get is [Type.Get] with the ready Type of T, or [JSONType] for a node that has its tag.
func Get[T any](view View, id NodeID) (T, error) {
	if n, _ := view.Node(id); n.TypeTag == jsonTag {
		return JSONType[T]().Get(view, id)
	}
	return TypeOf[T]().Get(view, id)
}

// Set is [Replica.Write] of one cell, with the Type that [Get] would use.
// If the Replica can see the cell, it refuses a value that has another tag. All types that
// are JSON have one tag, so it cannot tell those apart: only the cell's Type can refuse one.
func Set[T any](ctx context.Context, r *Replica, id NodeID, v T) error {
	w := r.aim([]Node{{ID: id}})
	var current Node
	visible := w.meant[0] != nil
	if visible {
		current = w.meant[0].Node
	}
	t, err := typeToWrite[T](current, visible)
	if err != nil {
		return nodeError(id, err)
	}

	n, err := t.Node(id, v)
	if err != nil {
		return err
	}
	w.ops[0] = CellSet(id, n.Value)
	return r.write(ctx, w)
}

// nodeError names the node that err is about. It returns nil if err is nil.
func nodeError(id NodeID, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("lazily: node %d: %w", id, err)
}
