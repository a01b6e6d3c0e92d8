package glyph

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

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

	// Of several such fields, the one that is declared first takes the entry.
	var first *field
	for i := range fields {
		f := &fields[i]
		if !strings.EqualFold(f.key.text, k.text) {
			continue
		}
		if first == nil || slices.Compare(f.index, first.index) < 0 {
			first = f
		}
	}
	if first == nil {
		return nil
	}
	if _, hasExact := v.Lookup(first.key.text); hasExact {
		return nil
	}
	return first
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
		return v.storeQuoted(x)
	}
	return v.store(x)
}

// storeQuoted is store for a string in a field with the tag option "string",
// which says that the string holds JSON. One that holds none is stored as it is.
func (v Value) storeQuoted(x reflect.Value) *Error {
	if isJSONNumber(v.text) {
		return v.storeQuotedNumber(reflect.Indirect(x))
	}
	unquoted, err := ParseJSON([]byte(v.text), &Options{ExactIntegers: true})
	if err != nil {
		return v.store(x)
	}
	return unquoted.store(x)
}

// storeQuotedNumber gives x the digits in the string v, without rounding them on the way.
func (v Value) storeQuotedNumber(x reflect.Value) *Error {
	if u, ok := asInterface[json.Unmarshaler](x); ok {
		if err := u.UnmarshalJSON([]byte(v.text)); err != nil {
			return methodError(x, err)
		}
		return nil
	}
	_, takesText := asInterface[encoding.TextUnmarshaler](x)
	if takesText || x.Type() == numberType {
		return v.store(x)
	}
	if storeDigits(v.text, x) {
		return nil
	}

	// An integer also takes a whole number in another spelling, such as 1e3.
	number, err := ParseJSON([]byte(v.text), &Options{ExactIntegers: true})
	if err != nil || !sameDigits(v.text, number.Float()) {
		return v.mismatch(x)
	}
	return number.store(x)
}
