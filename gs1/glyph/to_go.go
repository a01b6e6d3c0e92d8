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

func (v Value) store(x reflect.Value) *Error {
	if done, err := v.storeSpecial(x); done {
		return err
	}
	switch kind := x.Kind(); {
	case v.kind == KindNull:
		if kind == reflect.Pointer || kind == reflect.Interface || kind == reflect.Map || kind == reflect.Slice {
			x.SetZero()
		}
	case kind == reflect.Pointer:
		if x.IsNil() {
			x.Set(reflect.New(x.Type().Elem()))
		}
		return v.store(x.Elem())
	case kind == reflect.Interface && x.NumMethod() == 0:
		x.Set(reflect.ValueOf(v.natural()))
	case v.kind == KindList && (kind == reflect.Slice || kind == reflect.Array):
		return v.storeList(x)
	case v.box != nil && v.kind != KindList && kind == reflect.Map:
		return v.storeEntries(x)
	case v.box != nil && v.kind != KindList && kind == reflect.Struct:
		return v.storeFields(x)
	case !v.storeScalar(x):
		return v.mismatch(x)
	}
	return nil
}

func (v Value) mismatch(x reflect.Value) *Error {
	if v.box != nil {
		return errorf("a %s does not fit %s", v.kind, x.Type())
	}
	return errorf("the %s %s does not fit %s", v.kind, excerpt(v.String()), x.Type())
}

// storeSpecial stores into the types that do not go by their kind.
func (v Value) storeSpecial(x reflect.Value) (done bool, _ *Error) {
	switch {
	case x.Kind() == reflect.Pointer || x.Kind() == reflect.Interface:
		return false, nil
	case x.Type() == valueType:
		x.Set(reflect.ValueOf(v))
		return true, nil
	case x.Type() == numberType && (v.kind == KindInt || v.kind == KindFloat):
		x.SetString(v.String())
		return true, nil
	}
	var err error
	if u, ok := as[json.Unmarshaler](x); ok {
		var text []byte
		if text, err = v.MarshalJSON(); err == nil {
			err = u.UnmarshalJSON(text)
		}
	} else if u, ok := as[encoding.TextUnmarshaler](x); ok && v.kind != KindNull {
		text, ok := v.jsonText()
		if !ok {
			return true, v.mismatch(x)
		}
		err = u.UnmarshalText([]byte(text))
	} else {
		return false, nil
	}
	if err != nil {
		return true, failedMethod(x, err)
	}
	return true, nil
}

// jsonText returns the text of a value that is a string in JSON.
func (v Value) jsonText() (string, bool) {
	switch v.kind {
	case KindRef:
		return "^" + v.text, true
	case KindTime:
		return v.Time().Format(time.RFC3339Nano), true
	case KindBytes:
		return base64.StdEncoding.EncodeToString(v.Bytes()), true
	}
	return v.text, v.kind == KindString
}

// storeScalar reports whether v fits.
func (v Value) storeScalar(x reflect.Value) bool {
	switch n, whole := v.wholeNumber(); {
	case x.Kind() == reflect.Bool && v.kind == KindBool:
		x.SetBool(v.Bool())
	case x.CanInt() && whole && !x.OverflowInt(n):
		x.SetInt(n)
	case x.CanUint() && whole && n >= 0 && !x.OverflowUint(uint64(n)):
		x.SetUint(uint64(n))
	case x.CanUint() && v.kind == KindString:
		return storeInteger(v.text, x)
	case x.CanFloat() && (v.kind == KindInt || v.kind == KindFloat) && !x.OverflowFloat(v.Float()):
		x.SetFloat(v.Float())
	case x.Kind() == reflect.String:
		text, ok := v.jsonText()
		if ok {
			x.SetString(text)
		}
		return ok
	case isByteSlice(x.Type()) && v.kind == KindBytes:
		x.SetBytes(v.Bytes())
	case isByteSlice(x.Type()) && v.kind == KindString:
		b, err := base64.StdEncoding.DecodeString(v.text)
		if err == nil {
			x.SetBytes(b)
		}
		return err == nil
	default:
		return false
	}
	return true
}

// storeInteger reports whether x is an integer that can hold the digits.
func storeInteger(digits string, x reflect.Value) bool {
	if n, err := strconv.ParseInt(digits, 10, 64); err == nil && x.CanInt() && !x.OverflowInt(n) {
		x.SetInt(n)
		return true
	}
	if n, err := strconv.ParseUint(digits, 10, 64); err == nil && x.CanUint() && !x.OverflowUint(n) {
		x.SetUint(n)
		return true
	}
	return false
}

func (v Value) storeList(x reflect.Value) *Error {
	switch {
	case x.Kind() == reflect.Slice:
		x.Set(reflect.MakeSlice(x.Type(), v.Len(), v.Len()))
	case v.Len() > x.Len():
		return errorf("a list of %d does not fit %s", v.Len(), x.Type())
	default:
		x.SetZero()
	}
	for i, item := range v.items() {
		if err := item.store(x.Index(i)); err != nil {
			return err.under(step{kind: stepIndex, index: i})
		}
	}
	return nil
}

func (v Value) storeEntries(x reflect.Value) *Error {
	if x.IsNil() {
		x.Set(reflect.MakeMapWithSize(x.Type(), v.Len()))
	}
	for text, item := range v.Entries() {
		k, element := reflect.New(x.Type().Key()).Elem(), reflect.New(x.Type().Elem()).Elem()
		err := storeKey(text, k)
		if err == nil {
			err = item.store(element)
		}
		if err != nil {
			return err.under(step{kind: stepField, key: text})
		}
		x.SetMapIndex(k, element)
	}
	return nil
}

func storeKey(text string, k reflect.Value) *Error {
	if u, ok := as[encoding.TextUnmarshaler](k); ok && !isNil(k) {
		if err := u.UnmarshalText([]byte(text)); err != nil {
			return failedMethod(k, err)
		}
	} else if k.Kind() == reflect.String {
		k.SetString(text)
	} else if !storeInteger(text, k) {
		return errorf("the key does not fit %s", k.Type())
	}
	return nil
}

func (v Value) storeFields(x reflect.Value) *Error {
	fields := fieldsOf(x.Type())
	for n, k := range v.keys() {
		i, found := slices.BinarySearchFunc(fields, k, func(f field, k key) int { return compareKeys(f.key, k) })
		if !found {
			i = slices.IndexFunc(fields, func(f field) bool { return strings.EqualFold(f.key.text, k.text) })
			if i < 0 {
				continue
			}
			if _, exact := v.Lookup(fields[i].key.text); exact {
				continue
			}
		}
		if err := v.box.items[n].storeField(x, &fields[i]); err != nil {
			return err.under(step{kind: stepField, key: k.text})
		}
	}
	return nil
}

func (v Value) storeField(x reflect.Value, f *field) *Error {
	for _, i := range f.index {
		x = reflect.Indirect(x).Field(i)
		if x.Kind() == reflect.Pointer && !x.CanSet() && (x.IsNil() || v.kind == KindNull) {
			return errorf("the embedded %s is not exported, and cannot be set", x.Type())
		}
		if x.Kind() == reflect.Pointer && x.IsNil() {
			x.Set(reflect.New(x.Type().Elem()))
		}
	}
	if f.quoted && v.kind == KindString {
		if inner, err := ParseJSON([]byte(v.text), &Options{ExactIntegers: true}); err == nil {
			v = inner
		}
	}
	return v.store(x)
}

// natural returns v as the Go value for an empty interface.
func (v Value) natural() any {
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
			items[i] = item.natural()
		}
		return items
	}
	entries := make(map[string]any, v.Len())
	for text, item := range v.Entries() {
		entries[text] = item.natural()
	}
	return entries
}
