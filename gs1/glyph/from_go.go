package glyph

import (
	"encoding"
	"encoding/json"
	"errors"
	"math"
	"reflect"
	"strconv"
	"time"
)

// ValueOf converts a Go value by the rules of encoding/json: its struct tags,
// embedded fields, map keys and marshalers. The differences keep more:
//
//   - Integers are exact. An unsigned one above 2^63-1 becomes a string of its
//     digits, which [Value.Decode] reads back.
//   - A float stays a float, even if it is whole.
//   - A []byte becomes bytes, a [time.Time] a time, and a [Value] stays as it is.
//   - Text that is not UTF-8 is refused, not repaired.
//
// A Go struct becomes a map. The error is an [*Error] with the path to the fault.
func ValueOf(x any, opts *Options) (Value, error) {
	c := converter{maxDepth: opts.withDefaults().MaxDepth}
	v, err := c.value(reflect.ValueOf(x))
	if err != nil {
		return Value{}, err
	}
	return v, nil
}

// A converter turns Go values into Values, and keeps count of their nesting.
type converter struct {
	depth    int
	maxDepth int
}

// value converts a Go value of any type.
func (c *converter) value(x reflect.Value) (Value, *Error) {
	for hops := 0; isIndirect(x); hops++ {
		if hops > stackSafeDepth {
			return Value{}, errorf("a pointer leads back to itself")
		}
		x = x.Elem()
	}
	if !x.IsValid() {
		// A pointer or an interface was nil.
		return Value{}, nil
	}

	switch x.Type() {
	case valueType:
		v, _ := reflect.TypeAssert[Value](x)
		return v, c.checkDepth(v)
	case timeType:
		t, _ := reflect.TypeAssert[time.Time](x)
		return Time(t), checkTime(t)
	case numberType:
		if x.Len() == 0 {
			// An empty json.Number is 0 to encoding/json.
			return Int(0), nil
		}
		return c.fromJSON(x, []byte(x.String()))
	}

	if m, ok := asInterface[json.Marshaler](x); ok {
		text, err := m.MarshalJSON()
		if err != nil {
			return Value{}, methodError(x, err)
		}
		return c.fromJSON(x, text)
	}
	if m, ok := asInterface[encoding.TextMarshaler](x); ok {
		text, err := marshalText(x, m)
		return String(text), err
	}
	return c.byKind(x)
}

// byKind converts a Go value whose type has no rules or marshaler of its own.
func (c *converter) byKind(x reflect.Value) (Value, *Error) {
	switch kind := x.Kind(); {
	case kind == reflect.Bool:
		return Bool(x.Bool()), nil
	case x.CanInt():
		return Int(x.Int()), nil
	case x.CanUint():
		return fromUint(x.Uint()), nil
	case kind == reflect.Float32:
		wide := widenFloat32(x.Float())
		return Float(wide), checkFloat(wide)
	case kind == reflect.Float64:
		return Float(x.Float()), checkFloat(x.Float())
	case kind == reflect.String:
		return String(x.String()), checkText(x.String())
	case (kind == reflect.Slice || kind == reflect.Map) && x.IsNil():
		return Value{}, nil
	case isByteSlice(x.Type()):
		return Bytes(x.Bytes()), nil
	case kind == reflect.Slice || kind == reflect.Array:
		return c.nested(x, c.list)
	case kind == reflect.Map:
		return c.nested(x, c.entries)
	case kind == reflect.Struct:
		return c.nested(x, c.fields)
	}
	return Value{}, errorf("a %s cannot be converted", x.Type())
}

// fromUint returns an int, or a string of digits if n is too large for one.
func fromUint(n uint64) Value {
	if n > math.MaxInt64 {
		return String(strconv.FormatUint(n, 10))
	}
	return Int(int64(n))
}

// widenFloat32 returns the float64 with the same digits as the float32 in x,
// so that 0.1 does not become 0.10000000149011612.
func widenFloat32(x float64) float64 {
	digits := strconv.FormatFloat(x, 'g', -1, 32)
	wide, _ := strconv.ParseFloat(digits, 64) // ParseFloat reads all that FormatFloat writes.
	return wide
}

// checkDepth refuses a finished value that would nest too deeply at the current depth.
func (c *converter) checkDepth(v Value) *Error {
	if v.deeperThan(c.maxDepth - c.depth) {
		return tooDeep(c.maxDepth)
	}
	return nil
}

// fromJSON converts text, which is the JSON of x.
func (c *converter) fromJSON(x reflect.Value, text []byte) (Value, *Error) {
	v, err := ParseJSON(text, &Options{MaxDepth: c.maxDepth, ExactIntegers: true})
	if parseErr, ok := errors.AsType[*Error](err); ok {
		// The line and column are dropped, since they point into text that the caller never sees.
		return Value{}, errorf("the JSON of a %s: %s", x.Type(), parseErr.Reason).withCause(parseErr.cause)
	}
	return v, c.checkDepth(v)
}

// marshalText returns the text of x, whose marshaler is m.
func marshalText(x reflect.Value, m encoding.TextMarshaler) (string, *Error) {
	marshaled, err := m.MarshalText()
	if err != nil {
		return "", methodError(x, err)
	}
	text := string(marshaled)
	return text, checkText(text)
}

// nested converts a container, one level down. The limit on depth also ends a cycle.
func (c *converter) nested(x reflect.Value, convert func(reflect.Value) (Value, *Error)) (Value, *Error) {
	if c.depth >= c.maxDepth {
		return Value{}, tooDeep(c.maxDepth)
	}
	c.depth++
	v, err := convert(x)
	c.depth--
	return v, err
}

// list converts a slice or an array.
func (c *converter) list(x reflect.Value) (Value, *Error) {
	items := make([]Value, x.Len())
	for i := range items {
		item, err := c.value(x.Index(i))
		if err != nil {
			return Value{}, err.prependStep(step{kind: stepIndex, index: i})
		}
		items[i] = item
	}
	return listOf(items), nil
}

// entries converts a Go map.
func (c *converter) entries(x reflect.Value) (Value, *Error) {
	keys := make([]key, 0, x.Len())
	items := make([]Value, 0, x.Len())
	for k, element := range x.Seq2() {
		text, err := keyText(k)
		if err != nil {
			return Value{}, err
		}
		item, err := c.value(element)
		if err != nil {
			return Value{}, err.prependStep(step{kind: stepField, key: text})
		}
		keys = append(keys, newKey(text))
		items = append(items, item)
	}

	v := mapOf(keys, items)
	if v.Len() < x.Len() {
		return Value{}, errorf("two keys of a %s have the same text", x.Type())
	}
	return v, nil
}

// keyText converts the key of a Go map.
func keyText(k reflect.Value) (string, *Error) {
	if k.Kind() == reflect.String {
		return k.String(), checkText(k.String())
	}
	if m, ok := asInterface[encoding.TextMarshaler](k); ok && !isNil(k) {
		return marshalText(k, m)
	}
	switch {
	case k.CanInt():
		return strconv.FormatInt(k.Int(), 10), nil
	case k.CanUint():
		return strconv.FormatUint(k.Uint(), 10), nil
	}
	return "", errorf("a %s cannot be a key", k.Type())
}

// fields converts a Go struct.
func (c *converter) fields(x reflect.Value) (Value, *Error) {
	fields := fieldsOf(x.Type())
	keys := make([]key, 0, len(fields))
	items := make([]Value, 0, len(fields))
	for _, f := range fields {
		element, indexErr := x.FieldByIndexErr(f.index)
		if indexErr != nil {
			// The field is behind an embedded pointer that is nil.
			continue
		}
		if f.omits(element) {
			continue
		}

		item, err := c.value(element)
		if err != nil {
			return Value{}, err.prependStep(step{kind: stepField, key: f.key.text})
		}
		if f.quoted && item.kind != KindNull {
			item = quotedScalar(element, item)
		}
		keys = append(keys, f.key)
		items = append(items, item)
	}
	return sortedMapOf(keys, items), nil
}

// quotedScalar applies the tag option "string" to v, the conversion of x: it puts the JSON of v in a string.
func quotedScalar(x reflect.Value, v Value) Value {
	if v.kind == KindString && reflect.Indirect(x).Kind() != reflect.String {
		// A large unsigned integer, or a type that marshals itself, is a string already.
		return v
	}
	var w writer
	w.json(v)
	return String(string(w.buf))
}
