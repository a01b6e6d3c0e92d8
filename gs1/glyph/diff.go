package glyph

import (
	"math"
	"slices"
	"strings"
	"unicode/utf8"
)

// Diff returns a patch that turns from into to. It has no Base.
//
// The patch sets and deletes single keys, at any depth and inside lists too,
// and appends to and inserts into a list under a key. Any other change to a list
// replaces that list, because most implementations cannot apply a path that ends
// in an index.
func Diff(from, to Value) Patch {
	var d differ
	return d.patch(from, to)
}

// CompactDiff is like [Diff], but its patch also appends to strings, and sets,
// inserts and deletes the items of any list. Other implementations refuse most
// such patches. Its time is about linear in the size of the values.
func CompactDiff(from, to Value) Patch {
	d := differ{compact: true}
	return d.patch(from, to)
}

// A differ walks two values side by side, and collects the ops that turn one into the other.
type differ struct {
	compact      bool
	noInsertions bool // set while a list is tried a second time

	path []step // leads to the pair of values that is being compared
	ops  []op
	size int // the rough length of ops as text
}

func (d *differ) patch(from, to Value) Patch {
	if !d.editInPlace(from, to) {
		d.emit(verbSet, to)
	}
	return Patch{ops: d.ops}
}

func (d *differ) push(s step) {
	d.path = append(d.path, s)
}

func (d *differ) pop() {
	d.path = d.path[:len(d.path)-1]
}

// emit adds an op at the current path.
func (d *differ) emit(verb byte, v Value) {
	d.ops = append(d.ops, op{verb: verb, path: slices.Clone(d.path), value: v})
	for _, s := range d.path {
		d.size += len(s.key) + len(`[""]`)
	}
	d.size += roughSize(v, math.MaxInt)
}

// editInPlace emits the ops below the current path that turn from into to. If no
// such ops can, it emits nothing and reports false, and the caller has to set to whole.
func (d *differ) editInPlace(from, to Value) bool {
	if from.kind != to.kind {
		return false
	}
	if from.text != to.text {
		if d.compact && from.kind == KindString {
			return d.editText(from.text, to.text)
		}
		return false
	}
	// Values that share a container are equal, and need no walk.
	if from.box != to.box {
		if from.isMapOrStruct() {
			d.editEntries(from, to)
			return true
		}
		if from.kind == KindList {
			return d.editList(from, to)
		}
	}
	return from.Equal(to)
}

// editText is editInPlace for two strings that differ. It appends, if that is shorter than a set.
func (d *differ) editText(from, to string) bool {
	tail, grew := strings.CutPrefix(to, from)
	if !grew || !utf8.RuneStart(tail[0]) {
		return false
	}

	saved := len(from)
	if !endsInKey(d.path) {
		saved -= len("[+]")
	}
	if isBare(to) && !isBare(tail) {
		saved -= len(`""`)
	}
	if saved <= 0 {
		return false
	}

	d.emit(verbAppend, String(tail))
	d.ops[len(d.ops)-1].path = textPath(d.path)
	return true
}

// editEntries emits the ops that turn one map or struct into another. The keys
// of both are sorted, so it merges them in one pass.
func (d *differ) editEntries(from, to Value) {
	kind := from.keyStepKind()
	oldKeys := from.keys()
	newKeys := to.keys()
	oldItems := from.items()
	newItems := to.items()

	i, j := 0, 0
	for i < len(oldKeys) || j < len(newKeys) {
		hasOld := i < len(oldKeys)
		hasNew := j < len(newKeys)
		switch {
		case hasOld && hasNew && oldKeys[i] == newKeys[j]:
			// Both have the key.
			if identical(&oldItems[i], &newItems[j]) {
				i++
				j++
				continue
			}
			d.push(step{kind: kind, key: newKeys[j].text})
			if !d.editInPlace(oldItems[i], newItems[j]) {
				d.emit(verbSet, newItems[j])
			}
			i++
			j++
		case !hasNew || (hasOld && compareKeys(oldKeys[i], newKeys[j]) < 0):
			// The old key is gone.
			d.push(step{kind: kind, key: oldKeys[i].text})
			d.emit(verbDelete, Value{})
			i++
		default:
			// The new key was added.
			d.push(step{kind: kind, key: newKeys[j].text})
			d.emit(verbSet, newItems[j])
			j++
		}
		d.pop()
	}
}

// identical reports whether a and b are equal scalars, or share their contents.
func identical(a, b *Value) bool {
	return a.box == b.box && a.kind == b.kind && a.num == b.num && a.nsec == b.nsec && a.text == b.text
}

// A mark is how far a differ had come at some moment.
type mark struct {
	ops  int
	size int
}

func (d *differ) mark() mark {
	return mark{ops: len(d.ops), size: d.size}
}

// rollBack drops the ops since the mark.
func (d *differ) rollBack(since mark) {
	d.ops = d.ops[:since.ops]
	d.size = since.size
}

// costsMoreThan reports whether there are several ops since the mark, and they are longer than v.
func (d *differ) costsMoreThan(v Value, since mark) bool {
	size := d.size - since.size
	return len(d.ops)-since.ops > 1 && roughSize(v, size) < size
}

// roughSize estimates the length of v as text. It stops counting at limit.
func roughSize(v Value, limit int) int {
	// overhead stands for the digits of a number, or for quotes and separators.
	const overhead = 4
	size := len(v.text) + overhead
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
