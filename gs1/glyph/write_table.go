package glyph

import "slices"

const (
	minTableRows    = 3
	maxTableColumns = 20
)

// tableColumnsOf reports whether the canonical form makes a table of the items,
// and returns the union of their keys if so. A table takes enough maps or
// structs, none empty, with few enough keys, at least half of which they all have.
func tableColumnsOf(items []Value) ([]key, bool) {
	if len(items) < minTableRows {
		return nil, false
	}
	for i := range items {
		if !canBeRow(&items[i]) {
			return nil, false
		}
	}

	// Both sets start as the first row's own slice, so each is copied before it changes.
	union := items[0].keys()
	common := items[0].keys()
	for _, row := range items[1:] {
		keys := row.keys()
		if slices.Equal(keys, union) {
			continue
		}
		union = unionOfKeys(union, keys)
		common = commonKeys(common, keys)
		if len(union) > maxTableColumns || 2*len(common) < len(union) {
			return nil, false
		}
	}
	return union, true
}

func canBeRow(v *Value) bool {
	if !v.isMapOrStruct() {
		return false
	}
	n := len(v.box.keys)
	return 0 < n && n <= maxTableColumns
}

// unionOfKeys returns the keys that are in a or in b, in canonical order. It
// changes neither slice, and returns a itself if b adds nothing.
func unionOfKeys(a, b []key) []key {
	for _, k := range b {
		if i, found := slices.BinarySearchFunc(a, k, compareKeys); !found {
			a = slices.Insert(slices.Clip(a), i, k)
		}
	}
	return a
}

// commonKeys returns the keys of a that are also in b. It changes neither
// slice, and returns a itself if b has them all.
func commonKeys(a, b []key) []key {
	notInB := func(k key) bool { return !slices.Contains(b, k) }
	if !slices.ContainsFunc(a, notInB) {
		return a
	}
	return slices.DeleteFunc(slices.Clone(a), notInB)
}

// table writes the rows under the columns that tableColumnsOf found for them.
func (w *writer) table(rows []Value, columns []key) {
	w.raw("@tab _ rows=")
	w.int(int64(len(rows)))
	w.raw(" cols=")
	w.int(int64(len(columns)))
	w.raw(" [")
	for i, k := range columns {
		if i > 0 {
			w.byte(' ')
		}
		w.key(k)
	}
	w.raw("]\n")

	for i := range rows {
		w.row(rows[i].box, columns)
	}
	w.raw("@end")
}

// row writes one line of a table, with null in each column that the row lacks.
func (w *writer) row(row *container, columns []key) {
	// The row's keys are among the columns and in the same order, so one pass matches them.
	hasAll := len(row.keys) == len(columns)
	items := row.items()
	next := 0

	w.pipe()
	for _, column := range columns {
		if hasAll || (next < len(row.keys) && row.keys[next] == column) {
			w.cellDepth++
			w.value(&items[next])
			w.cellDepth--
			next++
		} else {
			w.byte('_')
		}
		w.pipe()
	}
	w.byte('\n')
}
