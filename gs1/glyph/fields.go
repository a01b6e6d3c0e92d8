package glyph

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// A field is a Go struct's field, as encoding/json sees it.
type field struct {
	key                         key
	index                       []int
	tagged                      bool
	omitEmpty, omitZero, quoted bool
}

var fieldCache sync.Map // reflect.Type to []field

// fieldsOf returns a struct's fields in canonical order.
func fieldsOf(t reflect.Type) []field {
	if cached, ok := fieldCache.Load(t); ok {
		return cached.([]field)
	}
	all := gatherFields(t, nil, nil)
	slices.SortFunc(all, func(a, b field) int { return cmp.Or(compareKeys(a.key, b.key), compareRank(a, b)) })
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
	case len(a.index) != len(b.index) || a.tagged == b.tagged:
		return len(a.index) - len(b.index)
	case a.tagged:
		return -1
	}
	return 1
}

// gatherFields lists the fields of t, which is embedded at index inside the outer types.
func gatherFields(t reflect.Type, index []int, outer []reflect.Type) (fields []field) {
	if slices.Contains(outer, t) {
		return nil
	}
	for i := range t.NumField() {
		sf := t.Field(i)
		tag := sf.Tag.Get("json")
		name, rest, _ := strings.Cut(tag, ",")
		at := append(slices.Clip(index), i)
		inner := sf.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		case tag == "-":
		case sf.Anonymous && name == "" && inner.Kind() == reflect.Struct:
			fields = append(fields, gatherFields(inner, at, append(outer, t))...)
		case sf.IsExported() || sf.Anonymous && inner.Kind() == reflect.Struct:
			options := strings.Split(rest, ",")
			scalar := inner.Kind() <= reflect.Float64 || inner.Kind() == reflect.String
			fields = append(fields, field{
				key: newKey(cmp.Or(name, sf.Name)), index: at, tagged: name != "",
				omitEmpty: slices.Contains(options, "omitempty"),
				omitZero:  slices.Contains(options, "omitzero"),
				quoted:    slices.Contains(options, "string") && scalar,
			})
		}
	}
	return fields
}

// omits reports whether the field's tag leaves the value out.
func (f *field) omits(v reflect.Value) bool {
	return f.omitEmpty && isEmpty(v) || f.omitZero && isZero(v)
}

func isEmpty(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Array, reflect.Map, reflect.Slice, reflect.String:
		return v.Len() == 0
	case reflect.Struct:
		return false
	}
	return v.IsZero()
}

func isZero(v reflect.Value) bool {
	if isNil(v) {
		return true
	}
	if z, ok := as[interface{ IsZero() bool }](v); ok {
		return z.IsZero()
	}
	return v.IsZero()
}

func isNil(v reflect.Value) bool {
	return (v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface) && v.IsNil()
}

// as returns v, or its address, as the interface T.
func as[T any](v reflect.Value) (_ T, _ bool) {
	if v.CanAddr() && v.Kind() != reflect.Pointer && v.Kind() != reflect.Interface {
		v = v.Addr()
	}
	if v.Type().NumMethod() == 0 || !v.CanInterface() {
		return
	}
	return reflect.TypeAssert[T](v)
}
