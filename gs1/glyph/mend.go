package glyph

import (
	"strings"
	"unicode/utf8"
)

// mend returns s with U+FFFD for each byte that is not UTF-8, as encoding/json
// writes it. [strings.ToValidUTF8] has one for a whole run of such bytes.
func mend(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	var mended strings.Builder
	mended.Grow(len(s))
	for _, r := range s {
		mended.WriteRune(r)
	}
	return mended.String()
}

// mended returns v with its strings, refs and keys mended. A type name stays as
// it is, since mending would not make it a word.
func (v Value) mended() (Value, *Error) {
	switch {
	case v.kind == KindString || v.kind == KindRef:
		return Value{kind: v.kind, text: mend(v.text)}, nil
	case !v.isContainer():
		return v, nil
	}

	items := make([]Value, v.Len())
	for i, item := range v.items() {
		mended, err := item.mended()
		if err != nil {
			return Value{}, err.prependStep(v.stepTo(i))
		}
		items[i] = mended
	}
	if !v.isMapOrStruct() {
		v.box = &container{keys: v.keys(), flat: items}
		return v, nil
	}

	keys := make([]key, v.Len())
	for i, k := range v.keys() {
		keys[i] = newKey(mend(k.text))
	}
	v.box = mapOf(keys, items).box
	if v.Len() < len(keys) {
		return Value{}, errorf("two keys are %s once they are mended to UTF-8", excerpt(repeatedKey(keys)))
	}
	return v, nil
}

// stepTo returns the step to item i of a container, for an error's path.
func (v Value) stepTo(i int) step {
	if v.kind == KindList {
		return step{kind: stepIndex, index: i}
	}
	return step{kind: stepField, key: mend(v.keys()[i].text)}
}
