package glyph

import (
	"encoding"
	"encoding/json"
	"reflect"
	"time"
)

// These types are converted by rules of their own, and not by their kind.
var (
	valueType  = reflect.TypeFor[Value]()
	timeType   = reflect.TypeFor[time.Time]()
	numberType = reflect.TypeFor[json.Number]()
)

var (
	anyType           = reflect.TypeFor[any]()
	jsonMarshalerType = reflect.TypeFor[json.Marshaler]()
	textMarshalerType = reflect.TypeFor[encoding.TextMarshaler]()
	zeroerType        = reflect.TypeFor[zeroer]()
)

// A zeroer says for itself whether the tag option "omitzero" leaves it out.
type zeroer interface{ IsZero() bool }

// isIndirect reports whether x is a pointer or an interface.
func isIndirect(x reflect.Value) bool {
	return x.Kind() == reflect.Pointer || x.Kind() == reflect.Interface
}

// isNil reports whether x is a nil pointer or a nil interface.
func isNil(x reflect.Value) bool {
	return isIndirect(x) && x.IsNil()
}

// isByteSlice reports whether t converts to bytes. A slice of small enumerations
// that marshal themselves does not: it is a list.
func isByteSlice(t reflect.Type) bool {
	if t.Kind() != reflect.Slice || t.Elem().Kind() != reflect.Uint8 {
		return false
	}
	elem := reflect.PointerTo(t.Elem())
	return !elem.Implements(jsonMarshalerType) && !elem.Implements(textMarshalerType)
}

// asInterface returns x, or its address, as the interface T, if either implements T.
func asInterface[T any](x reflect.Value) (T, bool) {
	if x.CanAddr() && !isIndirect(x) {
		x = x.Addr()
	}
	if x.Type().NumMethod() == 0 || !x.CanInterface() {
		var zero T
		return zero, false
	}
	return reflect.TypeAssert[T](x)
}

// methodError wraps the error of a marshaling or unmarshaling method of x.
func methodError(x reflect.Value, err error) *Error {
	return errorf("%s: %v", x.Type(), err).withCause(err)
}

func pointerCycle() *Error {
	return errorf("a pointer leads back to itself")
}
