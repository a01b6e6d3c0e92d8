package glyph

import (
	"encoding"
	"encoding/base64"
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// Decode stores v in the Go value that target points to. It is the reverse of
// [ValueOf], and follows encoding/json: unknown keys are ignored, and what v
// does not mention is left as it is, so a target that is used again keeps the
// keys that have since been deleted. [As] gives a fresh value for each state.
// The items of a list always start from zero, unless an interface holds a
// pointer to decode into.
//
// A number that the target cannot hold is an error. An empty interface gets
// nil, bool, int64, float64, string, []byte, [time.Time], []any or
// map[string]any. After an error, the target may be partly set.
func (v Value) Decode(target any) error {
	x := reflect.ValueOf(target)
	if x.Kind() != reflect.Pointer || x.IsNil() {
		return errorf("Decode needs a pointer that is not nil, and got %T", target)
	}
	if err := v.store(x.Elem()); err != nil {
		return err
	}
	return nil
}

// As returns v as a new T, by the rules of [Value.Decode]. After an error, it returns the zero T.
func As[T any](v Value) (T, error) {
	var target T
	if err := v.Decode(&target); err != nil {
		var zero T
		return zero, err
	}
	return target, nil
}

// store sets x, a Go value of any type, to v.
func (v Value) store(x reflect.Value) *Error {
	for hops := 0; v.goesThrough(x); hops++ {
		if hops > stackSafeDepth {
			return pointerCycle()
		}
		if x.Kind() == reflect.Interface {
			x = x.Elem()
		}
		allocateIfNil(x)
		x = x.Elem()
	}
	if isIndirect(x) {
		return v.storeByKind(x)
	}

	if x.Type() == valueType {
		x.Set(reflect.ValueOf(v))
		return nil
	}
	if x.Type() == numberType && v.kind != KindNull {
		return v.storeNumber(x)
	}

	if u, ok := asInterface[json.Unmarshaler](x); ok {
		return v.storeAsJSON(x, u)
	}
	if u, ok := asInterface[encoding.TextUnmarshaler](x); ok && v.kind != KindNull {
		return v.storeAsText(x, u)
	}
	return v.storeByKind(x)
}

// goesThrough reports whether v is stored in what x points to, and not in x itself.
// As in encoding/json, null stops at the first pointer that it can set to nil.
func (v Value) goesThrough(x reflect.Value) bool {
	if !holdsPointer(x) {
		return x.Kind() == reflect.Pointer && v.kind != KindNull
	}
	pointee := x.Elem().Elem()
	if pointee.Kind() == reflect.Interface && pointee.Elem().Equal(x.Elem()) {
		// The pointer leads to an interface that holds that same pointer.
		return false
	}
	return v.kind != KindNull || pointee.Kind() == reflect.Pointer
}

// holdsPointer reports whether x is an interface with a pointer in it that is not nil.
func holdsPointer(x reflect.Value) bool {
	return x.Kind() == reflect.Interface && x.Elem().Kind() == reflect.Pointer && !x.Elem().IsNil()
}

// storeNumber sets x, a json.Number, to a number or to a string that spells one.
func (v Value) storeNumber(x reflect.Value) *Error {
	numeral := v.Text()
	if v.isNumber() {
		numeral = v.String()
	}
	if v.kind == KindRef || !isJSONNumber(numeral) {
		return v.mismatch(x)
	}
	if v.kind == KindFloat && strings.Contains(numeral, "e") {
		// encoding/json writes far fewer floats with an exponent.
		text, _ := json.Marshal(v.Float()) // The float is finite.
		numeral = string(text)
	}
	x.SetString(numeral)
	return nil
}

// storeAsJSON gives v to u, the unmarshaler of x.
func (v Value) storeAsJSON(x reflect.Value, u json.Unmarshaler) *Error {
	text, err := v.MarshalJSON()
	if err != nil {
		return methodError(x, err)
	}
	if err := u.UnmarshalJSON(text); err != nil {
		return methodError(x, err)
	}
	return nil
}

// storeAsText gives v to u, the unmarshaler of x.
func (v Value) storeAsText(x reflect.Value, u encoding.TextUnmarshaler) *Error {
	text, ok := v.jsonText()
	if !ok {
		return v.mismatch(x)
	}
	if err := u.UnmarshalText([]byte(text)); err != nil {
		return methodError(x, err)
	}
	return nil
}

// storeByKind is store for a type that has no rules or unmarshaler of its own.
func (v Value) storeByKind(x reflect.Value) *Error {
	switch kind := x.Kind(); {
	case v.kind == KindNull:
		// As in encoding/json, null leaves alone whatever cannot be nil.
		if isIndirect(x) || kind == reflect.Map || kind == reflect.Slice {
			x.SetZero()
		}
		return nil
	case kind == reflect.Interface && x.NumMethod() == 0:
		x.Set(reflect.ValueOf(v.toAny()))
		return nil
	case v.kind == KindList && (kind == reflect.Slice || kind == reflect.Array):
		return v.storeList(x)
	case kind == reflect.Map && v.hasEntries():
		return v.storeEntries(x)
	case kind == reflect.Struct && v.hasEntries():
		return v.storeFields(x)
	}

	if !v.storeScalar(x) {
		return v.mismatch(x)
	}
	return nil
}

// allocateIfNil points a nil pointer at a new zero value.
func allocateIfNil(pointer reflect.Value) {
	if pointer.IsNil() {
		pointer.Set(reflect.New(pointer.Type().Elem()))
	}
}

// mismatch returns the error for a v that x cannot hold.
func (v Value) mismatch(x reflect.Value) *Error {
	if v.isContainer() {
		return errorf("a %s does not fit %s", v.kind, x.Type())
	}
	return errorf("the %s %s does not fit %s", v.kind, excerpt(v.String()), x.Type())
}

// jsonText reports whether v is a string in JSON, and returns that string's content if so.
func (v Value) jsonText() (string, bool) {
	switch v.kind {
	case KindString:
		return v.text, true
	case KindRef:
		return "^" + v.text, true
	case KindTime:
		return v.Time().Format(time.RFC3339Nano), true
	case KindBytes:
		return base64.StdEncoding.EncodeToString(v.Bytes()), true
	}
	return "", false
}

// storeScalar sets x to v if x is a bool, number, string or byte slice that can
// hold v, and reports whether it did.
func (v Value) storeScalar(x reflect.Value) bool {
	switch {
	case x.Kind() == reflect.Bool:
		if v.kind != KindBool {
			return false
		}
		x.SetBool(v.Bool())
	case x.CanInt():
		n, whole := v.wholeNumber()
		if !whole || x.OverflowInt(n) {
			return false
		}
		x.SetInt(n)
	case x.CanUint():
		return v.storeUint(x)
	case x.CanFloat():
		return v.storeFloat(x)
	case x.Kind() == reflect.String:
		text, ok := v.jsonText()
		if !ok {
			return false
		}
		x.SetString(text)
	case isByteSlice(x.Type()):
		return v.storeBytes(x)
	default:
		return false
	}
	return true
}

// storeFloat is storeScalar for a float.
func (v Value) storeFloat(x reflect.Value) bool {
	if !v.isNumber() {
		return false
	}
	if x.Kind() == reflect.Float32 {
		// A float32 is rounded from the digits. Those of the largest one are a larger float64.
		return storeDigits(v.String(), x)
	}
	x.SetFloat(v.Float())
	return true
}

// storeUint is storeScalar for an unsigned integer.
func (v Value) storeUint(x reflect.Value) bool {
	if v.kind == KindString {
		// ValueOf makes a string of a number that is too large for an int.
		return storeDigits(v.text, x)
	}
	n, whole := v.wholeNumber()
	if !whole || n < 0 || x.OverflowUint(uint64(n)) {
		return false
	}
	x.SetUint(uint64(n))
	return true
}

// storeBytes is storeScalar for a byte slice, which also takes a string of base64.
func (v Value) storeBytes(x reflect.Value) bool {
	switch v.kind {
	case KindBytes:
		x.SetBytes(v.Bytes())
		return true
	case KindString:
		b, err := base64.StdEncoding.DecodeString(v.text)
		if err != nil {
			return false
		}
		x.SetBytes(b)
		return true
	}
	return false
}

// storeDigits sets x to a decimal number if x is an integer or float that can hold
// the number, and reports whether it did.
func storeDigits(digits string, x reflect.Value) bool {
	switch {
	case x.CanInt():
		n, err := strconv.ParseInt(digits, 10, 64)
		if err != nil || x.OverflowInt(n) {
			return false
		}
		x.SetInt(n)
		return true
	case x.CanUint():
		n, err := strconv.ParseUint(digits, 10, 64)
		if err != nil || x.OverflowUint(n) {
			return false
		}
		x.SetUint(n)
		return true
	case x.CanFloat():
		n, err := strconv.ParseFloat(digits, x.Type().Bits())
		if err != nil {
			return false
		}
		x.SetFloat(n)
		return true
	}
	return false
}

// storeList replaces the contents of a slice or an array with the list v.
func (v Value) storeList(x reflect.Value) *Error {
	if x.Kind() == reflect.Slice {
		fresh := reflect.MakeSlice(x.Type(), v.Len(), v.Len())
		if x.Type().Elem().Kind() == reflect.Interface {
			reflect.Copy(fresh, x)
		}
		x.Set(fresh)
	} else {
		if v.Len() > x.Len() {
			return errorf("a list of %d does not fit %s", v.Len(), x.Type())
		}
		for i := range x.Len() {
			if element := x.Index(i); i >= v.Len() || !holdsPointer(element) {
				element.SetZero()
			}
		}
	}

	for i, item := range v.items() {
		if err := item.store(x.Index(i)); err != nil {
			return err.prependStep(step{kind: stepIndex, index: i})
		}
	}
	return nil
}

// storeEntries adds the entries of v to a Go map.
func (v Value) storeEntries(x reflect.Value) *Error {
	if x.IsNil() {
		x.Set(reflect.MakeMapWithSize(x.Type(), v.Len()))
	}
	for text, item := range v.Entries() {
		if err := item.storeEntry(x, text); err != nil {
			return err.prependStep(step{kind: stepField, key: text})
		}
	}
	return nil
}

// storeEntry puts v in the Go map x, under the key that text spells.
func (v Value) storeEntry(x reflect.Value, text string) *Error {
	k := reflect.New(x.Type().Key()).Elem()
	if err := storeKey(text, k); err != nil {
		return err
	}
	element := reflect.New(x.Type().Elem()).Elem()
	if err := v.store(element); err != nil {
		return err
	}
	x.SetMapIndex(k, element)
	return nil
}

// storeKey sets k, the key of a Go map, to what text spells.
func storeKey(text string, k reflect.Value) *Error {
	if u, ok := asInterface[encoding.TextUnmarshaler](k); ok && !isNil(k) {
		if err := u.UnmarshalText([]byte(text)); err != nil {
			return methodError(k, err)
		}
		return nil
	}
	if k.Kind() == reflect.String {
		k.SetString(text)
		return nil
	}
	if k.CanFloat() || !storeDigits(text, k) {
		return errorf("the key does not fit %s", k.Type())
	}
	return nil
}

// toAny returns v as the Go value for an empty interface.
func (v Value) toAny() any {
	switch v.kind {
	case KindNull:
		return nil
	case KindBool:
		return v.Bool()
	case KindInt:
		return v.num
	case KindFloat:
		return v.Float()
	case KindBytes:
		return v.Bytes()
	case KindTime:
		return v.Time()
	case KindString, KindRef:
		text, _ := v.jsonText()
		return text
	case KindList:
		items := make([]any, v.Len())
		for i, item := range v.items() {
			items[i] = item.toAny()
		}
		return items
	}

	entries := make(map[string]any, v.Len())
	for text, item := range v.Entries() {
		entries[text] = item.toAny()
	}
	return entries
}
