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

var (
	valueType  = reflect.TypeFor[Value]()
	timeType   = reflect.TypeFor[time.Time]()
	numberType = reflect.TypeFor[json.Number]()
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

type converter struct{ depth, maxDepth int }

func (c *converter) value(x reflect.Value) (Value, *Error) {
	for hops := 0; x.Kind() == reflect.Pointer || x.Kind() == reflect.Interface; hops++ {
		if hops > stackSafeDepth {
			return Value{}, errorf("a pointer leads back to itself")
		}
		x = x.Elem()
	}
	if !x.IsValid() {
		return Value{}, nil
	}
	if v, ok, err := c.special(x); ok {
		return v, err
	}
	switch kind := x.Kind(); {
	case kind == reflect.Bool:
		return Bool(x.Bool()), nil
	case x.CanInt():
		return Int(x.Int()), nil
	case x.CanUint():
		return unsigned(x.Uint()), nil
	case kind == reflect.Float32:
		// By way of its digits, so that 0.1 does not become 0.10000000149011612.
		wide, _ := strconv.ParseFloat(strconv.FormatFloat(x.Float(), 'g', -1, 32), 64)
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

func unsigned(n uint64) Value {
	if n > math.MaxInt64 {
		return String(strconv.FormatUint(n, 10))
	}
	return Int(int64(n))
}

// isByteSlice excludes a slice of small enumerations that spell themselves.
func isByteSlice(t reflect.Type) bool {
	if t.Kind() != reflect.Slice || t.Elem().Kind() != reflect.Uint8 {
		return false
	}
	elem := reflect.PointerTo(t.Elem())
	return !elem.Implements(reflect.TypeFor[json.Marshaler]()) && !elem.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// special converts the types that do not go by their kind.
func (c *converter) special(x reflect.Value) (_ Value, ok bool, _ *Error) {
	switch x.Type() {
	case valueType:
		v, _ := reflect.TypeAssert[Value](x)
		v, err := c.embed(v)
		return v, true, err
	case timeType:
		t, _ := reflect.TypeAssert[time.Time](x)
		return Time(t), true, checkTime(t)
	case numberType:
		if x.Len() == 0 {
			return Int(0), true, nil
		}
		v, err := c.fromJSON(x, func() ([]byte, error) { return []byte(x.String()), nil })
		return v, true, err
	}
	if m, ok := as[json.Marshaler](x); ok {
		v, err := c.fromJSON(x, m.MarshalJSON)
		return v, true, err
	}
	if m, ok := as[encoding.TextMarshaler](x); ok {
		text, err := marshalText(x, m)
		return String(text), true, err
	}
	return Value{}, false, nil
}

func (c *converter) embed(v Value) (Value, *Error) {
	if v.deeperThan(c.maxDepth - c.depth) {
		return v, tooDeep(c.maxDepth)
	}
	return v, nil
}

func (c *converter) fromJSON(x reflect.Value, marshal func() ([]byte, error)) (Value, *Error) {
	text, err := marshal()
	if err != nil {
		return Value{}, failedMethod(x, err)
	}
	v, err := ParseJSON(text, &Options{MaxDepth: c.maxDepth, ExactIntegers: true})
	if bad, ok := errors.AsType[*Error](err); ok {
		return v, errorf("the JSON of a %s: %s", x.Type(), bad.Reason).because(bad.cause)
	}
	return c.embed(v)
}

func marshalText(x reflect.Value, m encoding.TextMarshaler) (string, *Error) {
	text, err := m.MarshalText()
	if err != nil {
		return "", failedMethod(x, err)
	}
	return string(text), checkText(string(text))
}

func failedMethod(x reflect.Value, err error) *Error {
	return errorf("%s: %v", x.Type(), err).because(err)
}

// nested converts a container. The limit on depth also ends a cycle.
func (c *converter) nested(x reflect.Value, convert func(reflect.Value) (Value, *Error)) (Value, *Error) {
	if c.depth++; c.depth > c.maxDepth {
		return Value{}, tooDeep(c.maxDepth)
	}
	v, err := convert(x)
	c.depth--
	return v, err
}

func (c *converter) list(x reflect.Value) (_ Value, err *Error) {
	items := make([]Value, x.Len())
	for i := range items {
		if items[i], err = c.value(x.Index(i)); err != nil {
			return Value{}, err.under(step{kind: stepIndex, index: i})
		}
	}
	return listOf(items), nil
}

func (c *converter) entries(x reflect.Value) (Value, *Error) {
	keys, items := make([]key, 0, x.Len()), make([]Value, 0, x.Len())
	for k, element := range x.Seq2() {
		text, err := keyText(k)
		if err != nil {
			return Value{}, err
		}
		item, err := c.value(element)
		if err != nil {
			return Value{}, err.under(step{kind: stepField, key: text})
		}
		keys, items = append(keys, newKey(text)), append(items, item)
	}
	v := mapOf(keys, items)
	if v.Len() < x.Len() {
		return v, errorf("two keys of a %s have the same text", x.Type())
	}
	return v, nil
}

func keyText(k reflect.Value) (string, *Error) {
	if k.Kind() == reflect.String {
		return k.String(), checkText(k.String())
	}
	switch m, ok := as[encoding.TextMarshaler](k); {
	case ok && !isNil(k):
		return marshalText(k, m)
	case k.CanInt():
		return strconv.FormatInt(k.Int(), 10), nil
	case k.CanUint():
		return strconv.FormatUint(k.Uint(), 10), nil
	}
	return "", errorf("a %s cannot be a key", k.Type())
}

func (c *converter) fields(x reflect.Value) (Value, *Error) {
	fields := fieldsOf(x.Type())
	keys, items := make([]key, 0, len(fields)), make([]Value, 0, len(fields))
	for _, f := range fields {
		element, nilEmbedded := x.FieldByIndexErr(f.index)
		if nilEmbedded != nil || f.omits(element) {
			continue
		}
		item, err := c.value(element)
		if err != nil {
			return Value{}, err.under(step{kind: stepField, key: f.key.text})
		}
		if f.quoted && item.kind != KindNull {
			item = quotedScalar(element, item)
		}
		keys, items = append(keys, f.key), append(items, item)
	}
	return Value{kind: KindMap, box: &container{keys, items}}, nil
}

// quotedScalar applies the tag option "string", which puts a value's JSON in a string.
func quotedScalar(x reflect.Value, v Value) Value {
	if v.kind == KindString && reflect.Indirect(x).Kind() != reflect.String {
		return v // a large unsigned integer, or a type that spells itself
	}
	var w writer
	w.json(v)
	return String(string(w.buf))
}
