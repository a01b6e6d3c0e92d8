package lazily

import (
	"context"
	"fmt"
	"reflect"
)

// GetKey is [Get] of the node that has a key.
func GetKey[T any](view View, key string) (v T, err error) {
	// The ID and the value have to come from one epoch.
	if r, ok := view.(*Replica); ok {
		r.read(func(view View) {
			v, err = GetKey[T](view, key)
		})
		return v, err
	}

	n, ok := Lookup(view, key)
	if !ok {
		return v, keyError(key, ErrNotFound)
	}
	return Get[T](view, n.ID)
}

// Put is [Replica.Edit] of the cell that has a key, with the Type that [Set] would use.
func Put[T any](ctx context.Context, r *Replica, key string, v T) error {
	if key == "" {
		return keyError(key, ErrNotFound)
	}
	current, visible := Lookup(r, key)
	e, err := newEdit(key, current, visible, v)
	if err != nil {
		return err
	}
	return r.Edit(ctx, e)
}

// Update is [Put] of what f makes of the value that the Replica has. If the cell has another
// value by the time that arrives, it fails with [ErrConflict]. The Replica then has
// the newer value, so Update can be called again at once.
func Update[T any](ctx context.Context, r *Replica, key string, f func(old T) (T, error)) error {
	var current Node
	var old T
	var err error
	r.read(func(view View) {
		current, _ = Lookup(view, key)
		old, err = GetKey[T](view, key)
	})
	if err != nil {
		return err
	}

	v, err := f(old)
	if err != nil {
		return err
	}
	e, err := newEdit(key, current, true, v)
	if err != nil {
		return err
	}
	e.Old = &current.Value
	return r.Edit(ctx, e)
}

// newEdit returns the Edit that gives v to a cell, which the Replica has as current if it is visible.
func newEdit[T any](key string, current Node, visible bool, v T) (Edit, error) {
	t, err := typeToWrite[T](current, visible)
	if err != nil {
		return Edit{}, keyError(key, err)
	}
	if t.Encode == nil {
		return Edit{}, keyError(key, ErrOpaque)
	}
	payload, err := t.Encode(v)
	if err != nil {
		return Edit{}, keyError(key, err)
	}
	return Edit{Key: key, TypeTag: t.Tag, Value: Payload(payload)}, nil
}

// typeToWrite returns the Type with which a T is written to a cell, which the Replica has as current if it is visible.
func typeToWrite[T any](current Node, visible bool) (*Type[T], error) {
	t := TypeOf[T]()
	switch {
	case current.TypeTag == jsonTag:
		return JSONType[T](), nil
	case !visible && t.Encode == nil:
		// T has no ready Type, so JSON is the only encoding that the cell might take.
		return JSONType[T](), nil
	case visible && current.TypeTag != t.Tag:
		return nil, fmt.Errorf("%w: it is %q, which is not written as %v", ErrWrongType, current.TypeTag, reflect.TypeFor[T]())
	}
	return t, nil
}
