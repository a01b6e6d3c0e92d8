package glyph

import (
	"encoding"
	"encoding/base64"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Decode stores v in the Go value that target points to. It is the reverse of
// [ValueOf], and follows encoding/json: unknown keys are ignored, and what v
// does not mention is left as it is.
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

// store sets x, a Go value of any type, to v.
func (v Value) store(x reflect.Value) *Error {
	if isIndirect(x) {
		// Any unmarshaler is found later, on the value that x points to.
		return v.storeByKind(x)
	}

	if x.Type() == valueType {
		x.Set(reflect.ValueOf(v))
		return nil
	}
	if x.Type() == numberType && v.isNumber() {
		x.SetString(v.String())
		return nil
	}

	if u, ok := asInterface[json.Unmarshaler](x); ok {
		return v.storeAsJSON(x, u)
	}
	if u, ok := asInterface[encoding.TextUnmarshaler](x); ok && v.kind != KindNull {
		return v.storeAsText(x, u)
	}
	return v.storeByKind(x)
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
	case kind == reflect.Pointer:
		allocateIfNil(x)
		return v.store(x.Elem())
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
		if !v.isNumber() || x.OverflowFloat(v.Float()) {
			return false
		}
		x.SetFloat(v.Float())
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

// storeDigits sets x to a decimal number if x is an integer that can hold the
// number, and reports whether it did.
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
	}
	return false
}

// storeList replaces the contents of a slice or an array with the list v.
func (v Value) storeList(x reflect.Value) *Error {
	if x.Kind() == reflect.Slice {
		x.Set(reflect.MakeSlice(x.Type(), v.Len(), v.Len()))
	} else {
		if v.Len() > x.Len() {
			return errorf("a list of %d does not fit %s", v.Len(), x.Type())
		}
		x.SetZero()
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
	if !storeDigits(text, k) {
		return errorf("the key does not fit %s", k.Type())
	}
	return nil
}

// storeFields sets those fields of a Go struct for which v has an entry.
func (v Value) storeFields(x reflect.Value) *Error {
	fields := fieldsOf(x.Type())
	for i, k := range v.keys() {
		f := v.fieldFor(k, fields)
		if f == nil {
			continue
		}
		if err := v.box.item(i).storeField(x, f); err != nil {
			return err.prependStep(step{kind: stepField, key: k.text})
		}
	}
	return nil
}

// fieldFor returns the field that takes v's entry under k, or nil. A field whose
// name differs in case will do, unless v has another entry with exactly that name.
func (v Value) fieldFor(k key, fields []field) *field {
	i, found := slices.BinarySearchFunc(fields, k, func(f field, k key) int {
		return compareKeys(f.key, k)
	})
	if found {
		return &fields[i]
	}

	i = slices.IndexFunc(fields, func(f field) bool {
		return strings.EqualFold(f.key.text, k.text)
	})
	if i < 0 {
		return nil
	}
	if _, hasExact := v.Lookup(fields[i].key.text); hasExact {
		return nil
	}
	return &fields[i]
}

// storeField sets the field f of the Go struct x to v, and allocates any embedded struct on the way.
func (v Value) storeField(x reflect.Value, f *field) *Error {
	for _, i := range f.index {
		x = reflect.Indirect(x).Field(i)
		if x.Kind() != reflect.Pointer {
			continue
		}
		needsSetting := x.IsNil() || v.kind == KindNull
		if needsSetting && !x.CanSet() {
			return errorf("the embedded %s is not exported, and cannot be set", x.Type())
		}
		allocateIfNil(x)
	}

	if f.quoted && v.kind == KindString {
		// A string that holds no JSON is stored as it is.
		unquoted, err := ParseJSON([]byte(v.text), &Options{ExactIntegers: true})
		if err == nil {
			return unquoted.store(x)
		}
	}
	return v.store(x)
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
