package graph

import (
	"bytes"
	"math"
	"reflect"
)

// defaultEqual is == for what that suits, and otherwise [reflect.DeepEqual], except that NaN equals NaN.
func defaultEqual[T any](a, b T) bool {
	switch reflect.TypeFor[T]().Kind() {
	case reflect.Array, reflect.Func, reflect.Interface, reflect.Map, reflect.Slice, reflect.Struct,
		reflect.Complex64, reflect.Complex128:
		return new(comparison).equal(reflect.ValueOf(a), reflect.ValueOf(b))
	case reflect.Float32, reflect.Float64:
		return equalFloats(reflect.ValueOf(a).Float(), reflect.ValueOf(b).Float())
	}
	return any(a) == any(b)
}

func equalFloats(a, b float64) bool { return a == b || (math.IsNaN(a) && math.IsNaN(b)) }

// untrackedReferences is how many references a comparison follows before it looks out for cycles.
const untrackedReferences = 256

// A comparison is one walk over two values.
type comparison struct {
	// shared says that the values have a map or a slice in common, or a pointer that a
	// fingerprinter with the same followPointers would follow.
	shared         bool
	followPointers bool

	followed int
	visited  map[visit]bool
}

// A visit is a pair of references that a comparison has followed.
type visit struct {
	a, b   uintptr
	length int
	typ    reflect.Type
}

func (c *comparison) equal(a, b reflect.Value) bool {
	if !a.IsValid() || !b.IsValid() {
		return a.IsValid() == b.IsValid()
	}
	if a.Type() != b.Type() {
		return false
	}

	switch a.Kind() {
	case reflect.Float32, reflect.Float64:
		return equalFloats(a.Float(), b.Float())
	case reflect.Complex64, reflect.Complex128:
		x, y := a.Complex(), b.Complex()
		return equalFloats(real(x), real(y)) && equalFloats(imag(x), imag(y))
	case reflect.Func:
		return a.IsNil() && b.IsNil()
	case reflect.Interface:
		return c.equal(a.Elem(), b.Elem())
	case reflect.Array:
		return c.equalElements(a, b)
	case reflect.Struct:
		return c.equalFields(a, b)
	case reflect.Map, reflect.Pointer, reflect.Slice:
		return c.equalReferences(a, b)
	}
	return a.Equal(b)
}

func (c *comparison) equalReferences(a, b reflect.Value) bool {
	if a.IsNil() || b.IsNil() {
		return a.IsNil() == b.IsNil()
	}
	v := visit{a: uintptr(a.UnsafePointer()), b: uintptr(b.UnsafePointer()), typ: a.Type()}
	if a.Kind() != reflect.Pointer {
		v.length = a.Len()
		if v.length != b.Len() {
			return false
		}
		if v.length == 0 {
			return true
		}
	}
	if v.a == v.b {
		isFollowed := a.Kind() != reflect.Pointer || (c.followPointers && a.CanInterface())
		c.shared = c.shared || isFollowed
		return true
	}
	if isRepeat := c.follow(v); isRepeat {
		return true
	}

	switch {
	case a.Kind() == reflect.Pointer:
		return c.equal(a.Elem(), b.Elem())
	case a.Kind() == reflect.Map:
		return c.equalEntries(a, b)
	case a.Type().Elem().Kind() == reflect.Uint8:
		return bytes.Equal(a.Bytes(), b.Bytes())
	}
	return c.equalElements(a, b)
}

// follow notes a visit, and reports whether it is known to have been made before.
func (c *comparison) follow(v visit) (isRepeat bool) {
	c.followed++
	if c.followed <= untrackedReferences {
		return false
	}
	if c.visited == nil {
		c.visited = make(map[visit]bool)
	}
	isRepeat = c.visited[v]
	c.visited[v] = true
	return isRepeat
}

func (c *comparison) equalElements(a, b reflect.Value) bool {
	for i := range a.Len() {
		if !c.equal(a.Index(i), b.Index(i)) {
			return false
		}
	}
	return true
}

func (c *comparison) equalFields(a, b reflect.Value) bool {
	for i := range a.NumField() {
		if !c.equal(a.Field(i), b.Field(i)) {
			return false
		}
	}
	return true
}

func (c *comparison) equalEntries(a, b reflect.Value) bool {
	for entry := a.MapRange(); entry.Next(); {
		if !c.equal(entry.Value(), b.MapIndex(entry.Key())) {
			return false
		}
	}
	return true
}
