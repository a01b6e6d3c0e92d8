package lazily

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"unicode/utf8"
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

// TypeOf returns the ready Type for T, by its underlying type:
//
//	int8 to int64, int       i8 to i64, little-endian; int is i64
//	uint8 to uint64, uint    u8 to u64
//	float32, float64         f32 and f64, IEEE 754 and little-endian
//	bool                     bool, one byte of 0 or 1
//	string                   string, UTF-8
//	[]byte                   bytes
//	json.RawMessage          json
//
// Any other has the tag "opaque" and is opaque. See [JSONType].
func TypeOf[T any]() *Type[T] {
	switch t := reflect.TypeFor[T](); {
	case t == reflect.TypeFor[json.RawMessage]():
		return JSONType[T]()
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return reflected[T]("bytes",
			func(v reflect.Value) ([]byte, error) { return bytes.Clone(v.Bytes()), nil },
			func(v reflect.Value, b []byte) error { v.SetBytes(bytes.Clone(b)); return nil })
	case t.Kind() == reflect.String:
		return reflected[T]("string",
			func(v reflect.Value) ([]byte, error) { b := []byte(v.String()); return b, checkUTF8(b) },
			func(v reflect.Value, b []byte) error { v.SetString(string(b)); return checkUTF8(b) })
	case t.Kind() >= reflect.Bool && t.Kind() <= reflect.Float64:
		return numberType[T](t)
	}
	return &Type[T]{Tag: "opaque"}
}

// JSONType returns a Type with the tag "json", that uses encoding/json.
func JSONType[T any]() *Type[T] {
	return &Type[T]{
		Tag:    "json",
		Encode: func(v T) ([]byte, error) { return json.Marshal(v) },
		Decode: func(b []byte) (v T, err error) {
			if err = checkUTF8(b); err == nil {
				err = json.Unmarshal(b, &v)
			}
			return v, err
		},
	}
}

func checkUTF8(b []byte) error {
	if !utf8.Valid(b) {
		return errors.New("the text is not UTF-8")
	}
	return nil
}

func reflected[T any](tag string, encode func(reflect.Value) ([]byte, error), decode func(reflect.Value, []byte) error) *Type[T] {
	return &Type[T]{
		Tag:    tag,
		Encode: func(v T) ([]byte, error) { return encode(reflect.ValueOf(v)) },
		Decode: func(b []byte) (v T, err error) {
			err = decode(reflect.ValueOf(&v).Elem(), b)
			return v, err
		},
	}
}

func numberType[T any](t reflect.Type) *Type[T] {
	size, tag := int(t.Size()), "bool"
	if k := t.Kind(); k == reflect.Int || k == reflect.Uint || k == reflect.Uintptr {
		size = 8 // on every platform
	}
	if t.Kind() != reflect.Bool {
		tag = t.Kind().String()[:1] + strconv.Itoa(8*size)
	}
	return reflected[T](tag,
		func(v reflect.Value) ([]byte, error) {
			return binary.LittleEndian.AppendUint64(nil, bitsOf(v))[:size], nil
		},
		func(v reflect.Value, b []byte) error {
			var word [8]byte
			if copy(word[:], b); len(b) != size {
				return fmt.Errorf("%s takes %d bytes, and there are %d", tag, size, len(b))
			}
			if !setBits(v, binary.LittleEndian.Uint64(word[:]), size) {
				return fmt.Errorf("the value does not fit %v", v.Type())
			}
			return nil
		})
}

func bitsOf(v reflect.Value) uint64 {
	switch {
	case v.CanInt():
		return uint64(v.Int())
	case v.CanUint():
		return v.Uint()
	case v.Kind() == reflect.Float32:
		return uint64(math.Float32bits(float32(v.Float())))
	case v.Kind() == reflect.Float64:
		return math.Float64bits(v.Float())
	case v.Bool():
		return 1
	}
	return 0
}

func setBits(v reflect.Value, bits uint64, size int) (fits bool) {
	switch {
	case v.CanInt():
		n := int64(bits<<(64-8*size)) >> (64 - 8*size)
		v.SetInt(n)
		return !v.OverflowInt(n)
	case v.CanUint():
		v.SetUint(bits)
		return !v.OverflowUint(bits)
	case v.Kind() == reflect.Float32:
		v.SetFloat(float64(math.Float32frombits(uint32(bits))))
	case v.Kind() == reflect.Float64:
		v.SetFloat(math.Float64frombits(bits))
	default:
		v.SetBool(bits == 1)
		return bits <= 1
	}
	return true
}

// Node returns a node with the value v, for [Replica.Write] or [NodeAdd].
func (t *Type[T]) Node(id NodeID, v T) (Node, error) {
	if t.Encode == nil {
		return Node{}, nodeError(id, ErrOpaque)
	}
	b, err := t.Encode(v)
	return Node{ID: id, TypeTag: t.Tag, Value: Payload(b)}, nodeError(id, err)
}

// Value decodes a node. It fails with [ErrOpaque] if that has no bytes, and [ErrWrongType] if it has another tag.
func (t *Type[T]) Value(n Node) (v T, err error) {
	switch {
	case n.Value.Opaque || n.Value.Blob != nil:
		err = ErrOpaque
	case n.TypeTag != t.Tag || t.Decode == nil:
		err = fmt.Errorf("%w: it is %q, which is not read as %v", ErrWrongType, n.TypeTag, reflect.TypeFor[T]())
	default:
		v, err = t.Decode(n.Value.Payload)
	}
	return v, nodeError(n.ID, err)
}

// Get is [Type.Value] of a node in view, or fails with [ErrNotFound]. For one that
// is out of date, it returns the last value with [ErrStale].
func (t *Type[T]) Get(view View, id NodeID) (v T, err error) {
	if r, ok := view.(*Replica); ok {
		r.Read(func(view View) { v, err = t.Get(view, id) })
		return v, err
	}
	n, ok := view.Node(id)
	if !ok {
		return v, nodeError(id, ErrNotFound)
	}
	if v, err = t.Value(n); err == nil && view.Stale(id) {
		err = nodeError(id, ErrStale)
	}
	return v, err
}

// Get is [Type.Get] with the ready Type of T, or [JSONType] for a node that has its tag.
func Get[T any](view View, id NodeID) (T, error) {
	t := TypeOf[T]()
	if n, _ := view.Node(id); n.TypeTag == "json" {
		t = JSONType[T]()
	}
	return t.Get(view, id)
}

// Set is [Replica.Write] of one cell, with the Type that [Get] would use.
// If the Replica can see the cell, it refuses a value of another type.
func Set[T any](ctx context.Context, r *Replica, id NodeID, v T) error {
	t := TypeOf[T]()
	if n, known := r.Node(id); n.TypeTag == "json" || !known && t.Encode == nil {
		t = JSONType[T]()
	} else if known && n.TypeTag != t.Tag {
		return nodeError(id, fmt.Errorf("%w: it is %q, which is not written as %T", ErrWrongType, n.TypeTag, v))
	}
	n, err := t.Node(id, v)
	if err != nil {
		return err
	}
	return r.Write(ctx, n)
}

func nodeError(id NodeID, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("lazily: node %d: %w", id, err)
}
