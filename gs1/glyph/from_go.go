package glyph

import (
	"cmp"
	"encoding"
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"
)

// ValueOf converts a Go value by the rules of encoding/json: its struct tags,
// embedded fields, map keys and marshalers. Each byte of text that is not UTF-8
// becomes U+FFFD, inside a [Value] too. These are the differences:
//
//   - Integers are exact. An unsigned one above 2^63-1 becomes a string of its
//     digits, which [Value.Decode] reads back.
//   - A float stays a float, even if it is whole, and -0 becomes 0.
//   - A []byte becomes bytes, and a [Value] keeps its types.
//   - A [time.Time] becomes a time, which is an instant: its offset from UTC is
//     dropped. Where the offset matters, give the time as a string.
//   - A number in a [json.Number] or from a marshaler is refused if an int or a
//     float would change its digits.
//   - Two keys of a map that come out as the same text are refused.
//
// A Go struct becomes a map. The limits of opts count as they do when [Parse]
// reads the result's wire form. The error is an [*Error] with the path to the fault.
func ValueOf(x any, opts *Options) (Value, error) {
	limits := opts.withDefaults()
	c := converter{maxDepth: limits.MaxDepth, maxValues: limits.MaxValues}
	v, err := c.value(reflect.ValueOf(x))
	if err != nil {
		return Value{}, err
	}
	return v, nil
}

// A converter turns Go values into Values, and keeps count of them and of their nesting.
type converter struct {
	depth    int
	maxDepth int

	values    int
	maxValues int
}

// count counts the next value against Options.MaxValues.
func (c *converter) count() *Error {
	if err := c.checkRoom(1); err != nil {
		return err
	}
	c.values++
	return nil
}

// checkRoom refuses n more values if they would exceed Options.MaxValues.
func (c *converter) checkRoom(n int) *Error {
	if n > c.maxValues-c.values {
		return overLimit(optionMaxValues, "there are more than %d values", c.maxValues)
	}
	return nil
}

// value converts a Go value of any type.
func (c *converter) value(x reflect.Value) (Value, *Error) {
	for hops := 0; isIndirect(x) && !isTextOnlyInterface(x); hops++ {
		if hops > stackSafeDepth {
			return Value{}, pointerCycle()
		}
		x = x.Elem()
	}
	if !x.IsValid() {
		// A pointer or an interface was nil.
		return Value{}, c.count()
	}

	switch x.Type() {
	case valueType:
		v, _ := reflect.TypeAssert[Value](x)
		return c.adopt(v)
	case timeType:
		t, _ := reflect.TypeAssert[time.Time](x)
		if err := checkTime(t); err != nil {
			return Value{}, err
		}
		return c.adopt(Time(t))
	case numberType:
		// An empty json.Number is 0 to encoding/json.
		numeral := cmp.Or(x.String(), "0")
		if !isJSONNumber(numeral) {
			return Value{}, errorf("the json.Number %s is not a number", excerpt(numeral))
		}
		return c.fromJSON(x, numeral)
	}

	if m, ok := asInterface[json.Marshaler](x); ok && x.Kind() != reflect.Interface {
		text, err := m.MarshalJSON()
		if err != nil {
			return Value{}, methodError(x, err)
		}
		return c.fromJSON(x, string(text))
	}

	if err := c.count(); err != nil {
		return Value{}, err
	}
	if m, ok := asInterface[encoding.TextMarshaler](x); ok {
		text, err := marshalText(x, m)
		return String(text), err
	}
	return c.byKind(x)
}

// isTextOnlyInterface reports whether x holds something in an interface type that
// has MarshalText and not MarshalJSON. encoding/json goes by that type's methods.
func isTextOnlyInterface(x reflect.Value) bool {
	t := x.Type()
	if t == anyType || x.Kind() != reflect.Interface || x.IsNil() || isNil(x.Elem()) {
		return false
	}
	return t.Implements(textMarshalerType) && !t.Implements(jsonMarshalerType)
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
		return String(mend(x.String())), nil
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

// fromJSON converts text, which is the JSON of x.
func (c *converter) fromJSON(x reflect.Value, text string) (Value, *Error) {
	p := parser{
		opts:        Options{MaxDepth: c.maxDepth, MaxValues: c.maxValues, ExactIntegers: true},
		src:         text,
		textLen:     len(text),
		inMarshaler: true,
	}
	v, err := p.jsonDocument()
	if err != nil {
		// The place is dropped, since it is in text that the caller never sees.
		return Value{}, errorf("the JSON of a %s: %s", x.Type(), err.Reason).withCause(err.cause)
	}
	return c.adopt(v)
}

// adopt counts a finished value against the limits, and returns it with its text mended.
func (c *converter) adopt(v Value) (Value, *Error) {
	valid, err := c.inspect(&v, c.depth)
	if err != nil || valid {
		return v, err
	}
	return v.mended()
}

// inspect counts v, which is at the given depth, and reports whether all its text is UTF-8.
func (c *converter) inspect(v *Value, depth int) (valid bool, err *Error) {
	if err := c.count(); err != nil {
		return false, err
	}
	if !v.isContainer() {
		return utf8.ValidString(v.Text()), nil
	}
	if depth >= c.maxDepth {
		return false, tooDeep(c.maxDepth)
	}

	valid = !slices.ContainsFunc(v.keys(), key.isInvalid)
	items := v.items()
	for i := range items {
		itemValid, err := c.inspect(&items[i], depth+1)
		if err != nil {
			return false, err
		}
		valid = valid && itemValid
	}
	return valid, nil
}

// marshalText returns the text of x, whose marshaler is m.
func marshalText(x reflect.Value, m encoding.TextMarshaler) (string, *Error) {
	marshaled, err := m.MarshalText()
	if err != nil {
		return "", methodError(x, err)
	}
	return mend(string(marshaled)), nil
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
	if err := c.checkRoom(x.Len()); err != nil {
		return Value{}, err
	}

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
	if err := c.checkRoom(x.Len()); err != nil {
		return Value{}, err
	}

	keys := make([]key, 0, x.Len())
	items := make([]Value, 0, x.Len())
	k := reflect.New(x.Type().Key()).Elem()
	for entry := x.MapRange(); entry.Next(); {
		k.SetIterKey(entry)
		text, err := keyText(k)
		if err != nil {
			return Value{}, err
		}
		item, err := c.value(entry.Value())
		if err != nil {
			return Value{}, err.prependStep(step{kind: stepField, key: text})
		}
		keys = append(keys, newKey(text))
		items = append(items, item)
	}

	v := mapOf(keys, items)
	if v.Len() < x.Len() {
		return Value{}, errorf("two keys of a %s have the same text, %s", x.Type(), excerpt(repeatedKey(keys)))
	}
	return v, nil
}

// keyText converts the key of a Go map.
func keyText(k reflect.Value) (string, *Error) {
	if k.Kind() == reflect.String {
		return mend(k.String()), nil
	}
	// As in encoding/json, a method that needs the key's address does not count.
	if m, ok := reflect.TypeAssert[encoding.TextMarshaler](k); ok {
		if isNil(k) {
			return "", nil
		}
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

		item, err := c.field(element, f.quoted)
		if err != nil {
			return Value{}, err.prependStep(step{kind: stepField, key: f.key.text})
		}
		keys = append(keys, f.key)
		items = append(items, item)
	}
	return sortedMapOf(keys, items), nil
}

// field converts a struct's field. The tag option "string" puts the JSON of a
// scalar in a string, unless the scalar marshals itself.
func (c *converter) field(x reflect.Value, quoted bool) (Value, *Error) {
	if !quoted || isNil(x) {
		return c.value(x)
	}
	scalar := reflect.Indirect(x)
	_, marshalsJSON := asInterface[json.Marshaler](scalar)
	_, marshalsText := asInterface[encoding.TextMarshaler](scalar)
	if marshalsJSON || marshalsText {
		return c.value(x)
	}

	text, err := json.Marshal(scalar.Interface())
	if err != nil {
		return Value{}, methodError(scalar, err)
	}
	return c.adopt(String(string(text)))
}
