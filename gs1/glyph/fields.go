package glyph

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// A field is a Go struct's field, as encoding/json sees it.
type field struct {
	key    key
	index  []int // the way to the field through embedded structs, as in reflect.StructField
	tagged bool  // whether the key comes from a tag

	// These are the tag's options: omitempty, omitzero and string.
	omitEmpty bool
	omitZero  bool
	quoted    bool
}

var fieldCache sync.Map // reflect.Type to []field

// fieldsOf returns a struct's fields in canonical order. The caller must not change them.
func fieldsOf(t reflect.Type) []field {
	if cached, ok := fieldCache.Load(t); ok {
		return cached.([]field)
	}

	all := gatherFields(t, nil, nil)
	slices.SortFunc(all, func(a, b field) int {
		return cmp.Or(compareKeys(a.key, b.key), compareRank(a, b))
	})

	// Of the fields with one name, the first wins. If the second ranks the same, none does.
	var fields []field
	for i, f := range all {
		hidden := i > 0 && all[i-1].key == f.key
		ambiguous := i+1 < len(all) && all[i+1].key == f.key && compareRank(f, all[i+1]) == 0
		if !hidden && !ambiguous {
			fields = append(fields, f)
		}
	}
	fieldCache.Store(t, fields)
	return fields
}

// compareRank orders fields of one name: the shallowest wins, and then one named by a tag.
func compareRank(a, b field) int {
	switch {
	case len(a.index) != len(b.index):
		return len(a.index) - len(b.index)
	case a.tagged == b.tagged:
		return 0
	case a.tagged:
		return -1
	}
	return 1
}

// gatherFields lists the fields of t and of the structs that t embeds.
// The outer types are those that embed t, at index.
func gatherFields(t reflect.Type, index []int, outer []reflect.Type) []field {
	if slices.Contains(outer, t) {
		// The type embeds itself, through a pointer.
		return nil
	}

	var fields []field
	for i := range t.NumField() {
		sf := t.Field(i)
		tag := sf.Tag.Get("json")
		if tag == "-" {
			continue
		}
		name, optionList, _ := strings.Cut(tag, ",")
		if strings.ContainsFunc(name, isBarredFromTags) {
			name = ""
		}
		fieldIndex := append(slices.Clip(index), i)
		fieldType := sf.Type
		if fieldType.Kind() == reflect.Pointer && fieldType.Name() == "" {
			fieldType = fieldType.Elem()
		}

		isEmbeddedStruct := sf.Anonymous && fieldType.Kind() == reflect.Struct
		if isEmbeddedStruct && name == "" {
			promoted := gatherFields(fieldType, fieldIndex, append(outer, t))
			fields = append(fields, promoted...)
			continue
		}
		if !sf.IsExported() && !isEmbeddedStruct {
			continue
		}

		options := strings.Split(optionList, ",")
		fields = append(fields, field{
			key:       newKey(cmp.Or(name, sf.Name)),
			index:     fieldIndex,
			tagged:    name != "",
			omitEmpty: slices.Contains(options, "omitempty"),
			omitZero:  slices.Contains(options, "omitzero"),
			quoted:    slices.Contains(options, "string") && isQuotable(fieldType.Kind()),
		})
	}
	return fields
}

// isBarredFromTags reports whether encoding/json ignores a tag's name that has r.
func isBarredFromTags(r rune) bool {
	const punctuation = " !#$%&()*+-./:;<=>?@[]^_{|}~"
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(punctuation, r)
}

// isQuotable reports whether the tag option "string" applies to a kind: a bool,
// an integer, a float or a string.
func isQuotable(kind reflect.Kind) bool {
	return (reflect.Bool <= kind && kind <= reflect.Float64) || kind == reflect.String
}

// omits reports whether the field's tag leaves the value x out.
func (f *field) omits(x reflect.Value) bool {
	return (f.omitEmpty && isEmpty(x)) || (f.omitZero && isZero(x))
}

// isEmpty is the test of the tag option "omitempty".
func isEmpty(x reflect.Value) bool {
	switch x.Kind() {
	case reflect.Array, reflect.Map, reflect.Slice, reflect.String:
		return x.Len() == 0
	case reflect.Struct:
		return false
	}
	return x.IsZero()
}

// isZero is the test of the tag option "omitzero", which asks the type's own IsZero if there is one.
func isZero(x reflect.Value) bool {
	if isNil(x) {
		return true
	}
	if !x.CanInterface() {
		return x.IsZero()
	}

	switch t := x.Type(); {
	case t.Implements(zeroerType):
		if x.Kind() == reflect.Interface && isNil(x.Elem()) {
			return true
		}
	case !reflect.PointerTo(t).Implements(zeroerType):
		return x.IsZero()
	case !x.CanAddr():
		// The method needs an address, so it gets that of a copy.
		addressable := reflect.New(t).Elem()
		addressable.Set(x)
		x = addressable
	}
	z, _ := asInterface[zeroer](x)
	return z.IsZero()
}
