package ledger

import (
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// requireForgotten checks that nothing in l leads to a record that has ended and is said to be reusable.
func requireForgotten(t *testing.T, l *Ledger, e Event) {
	var record reflect.Value
	switch {
	case e.Kind == Ended && e.In.Reusable():
		record = reflect.ValueOf(e.In)
	case e.Kind == Resolved && e.Out.Reusable():
		record = reflect.ValueOf(e.Out)
	default:
		return
	}
	seen := map[uintptr]reflect.Type{}
	var walk func(v reflect.Value)
	walk = func(v reflect.Value) {
		switch v.Kind() { //nolint:exhaustive // the rest hold no record
		case reflect.Pointer:
			if !v.IsNil() && seen[v.Pointer()] != v.Type() {
				seen[v.Pointer()] = v.Type()
				walk(v.Elem())
			}
		case reflect.Struct:
			for i := 0; i < v.NumField() && strings.Contains(v.Type().PkgPath(), "/pipestream/internal/"); i++ {
				walk(v.Field(i))
			}
		case reflect.Slice:
			for i := range v.Len() {
				walk(v.Index(i))
			}
		case reflect.Map:
			for key, value := range v.Seq2() {
				walk(key)
				walk(value)
			}
		}
	}
	walk(reflect.ValueOf(l))
	require.NotContains(t, seen, record.Pointer())
}
