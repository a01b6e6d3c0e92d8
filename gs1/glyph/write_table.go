package glyph

import "slices"

const (
	minTableRows    = 3
	maxTableColumns = 20
)

// tableColumns returns the union of the items' keys, if the canonical form
// makes a table of them: enough maps or structs, none empty, with few enough
// keys, at least half of which they all have.
func tableColumns(items []Value) ([]key, bool) {
	if len(items) < minTableRows || slices.ContainsFunc(items, func(row Value) bool {
		return !row.keyed() || row.Len() == 0 || row.Len() > maxTableColumns
	}) {
		return nil, false
	}
	union, common := items[0].keys(), items[0].keys()
	for _, row := range items[1:] {
		keys := row.keys()
		if slices.Equal(keys, union) {
			continue
		}
		for _, k := range keys {
			if i, found := slices.BinarySearchFunc(union, k, compareKeys); !found {
				union = slices.Insert(slices.Clip(union), i, k)
			}
		}
		missing := func(k key) bool { return !slices.Contains(keys, k) }
		if slices.ContainsFunc(common, missing) {
			common = slices.DeleteFunc(slices.Clone(common), missing)
		}
		if len(union) > maxTableColumns || 2*len(common) < len(union) {
			return nil, false
		}
	}
	return union, true
}

// table writes the items as a table, if they make one.
func (w *writer) table(items []Value) bool {
	columns, ok := tableColumns(items)
	if !ok {
		return false
	}
	w.raw("@tab _ rows=")
	w.int(int64(len(items)))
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
	for i := range items {
		w.row(items[i].box, columns)
	}
	w.raw("@end")
	return true
}

func (w *writer) row(row *container, columns []key) {
	w.pipe()
	next, full := 0, len(row.keys) == len(columns)
	for _, k := range columns {
		if full || next < len(row.keys) && row.keys[next] == k {
			w.cells++
			w.value(&row.items[next])
			w.cells--
			next++
		} else {
			w.byte('_')
		}
		w.pipe()
	}
	w.byte('\n')
}
