package glyph

import (
	"math"
	"slices"
)

// Diff returns a patch that turns from into to. It has no Base.
//
// The patch sets and deletes single keys, at any depth and inside lists too,
// and appends to a list under a key. Any other change to a list replaces that
// list, because most implementations cannot apply a path that ends in an index.
func Diff(from, to Value) Patch {
	var d differ
	if !d.within(from, to) {
		d.emit(verbSet, to)
	}
	return Patch{ops: d.ops}
}

type differ struct {
	path []step
	ops  []op
	size int // of ops as text, roughly
}

func (d *differ) push(s step) { d.path = append(d.path, s) }

func (d *differ) pop() { d.path = d.path[:len(d.path)-1] }

func (d *differ) emit(verb byte, v Value) {
	d.ops = append(d.ops, op{verb: verb, path: slices.Clone(d.path), value: v})
	for _, s := range d.path {
		d.size += len(s.key) + len(`[""]`)
	}
	d.size += roughSize(v, math.MaxInt)
}

// within emits the changes below the current path. If they cannot turn a into
// b, it emits nothing and reports false, and b has to be set whole.
func (d *differ) within(a, b Value) bool {
	switch {
	case a.kind != b.kind || a.text != b.text:
		return false
	case a.box != b.box && a.keyed():
		d.entries(a, b)
		return true
	case a.box != b.box && a.kind == KindList:
		return d.list(a, b)
	}
	return a.Equal(b)
}

func (d *differ) entries(a, b Value) {
	kind := stepKey
	if a.kind == KindStruct {
		kind = stepField
	}
	olds, news := a.keys(), b.keys()
	for i, j := 0, 0; i < len(olds) || j < len(news); d.pop() {
		switch {
		case i < len(olds) && j < len(news) && olds[i] == news[j]:
			if d.push(step{kind: kind, key: news[j].text}); !d.within(a.box.items[i], b.box.items[j]) {
				d.emit(verbSet, b.box.items[j])
			}
			i, j = i+1, j+1
		case j == len(news) || i < len(olds) && compareKeys(olds[i], news[j]) < 0:
			d.push(step{kind: kind, key: olds[i].text})
			d.emit(verbDelete, Value{})
			i++
		default:
			d.push(step{kind: kind, key: news[j].text})
			d.emit(verbSet, b.box.items[j])
			j++
		}
	}
}

func (d *differ) list(a, b Value) bool {
	olds, news := a.items(), b.items()
	underKey := len(d.path) > 0 && d.path[len(d.path)-1].isKey()
	if len(news) < len(olds) || len(news) > len(olds) && !underKey {
		return false
	}
	count, size, ok := len(d.ops), d.size, true
	for i := 0; ok && i < len(olds); i++ {
		d.push(step{kind: stepIndex, index: i})
		ok = d.within(olds[i], news[i])
		d.pop()
	}
	// Rows that have shifted differ in every field, and are cheaper to send whole.
	if edits := d.size - size; !ok || len(d.ops) > count+1 && roughSize(b, edits) < edits {
		d.ops, d.size = d.ops[:count], size
		return false
	}
	for _, item := range news[len(olds):] {
		d.emit(verbAppend, item)
	}
	return true
}

// roughSize estimates the length of v as text. It stops counting at limit.
func roughSize(v Value, limit int) int {
	size := len(v.text) + 4
	for _, k := range v.keys() {
		size += len(k.text)
	}
	for _, item := range v.items() {
		if size >= limit {
			break
		}
		size += roughSize(item, limit-size)
	}
	return size
}
