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
	if !d.editInPlace(from, to) {
		d.emit(verbSet, to)
	}
	return Patch{ops: d.ops}
}

// A differ walks two values side by side, and collects the ops that turn one into the other.
type differ struct {
	path []step // leads to the pair of values that is being compared
	ops  []op
	size int // the rough length of ops as text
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
	if from.kind != to.kind || from.text != to.text {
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

// editEntries emits the ops that turn one map or struct into another. The keys
// of both are sorted, so it merges them in one pass.
func (d *differ) editEntries(from, to Value) {
	kind := stepKey
	if from.kind == KindStruct {
		kind = stepField
	}
	oldKeys := from.keys()
	newKeys := to.keys()

	i, j := 0, 0
	for i < len(oldKeys) || j < len(newKeys) {
		hasOld := i < len(oldKeys)
		hasNew := j < len(newKeys)
		switch {
		case hasOld && hasNew && oldKeys[i] == newKeys[j]:
			// Both have the key.
			d.push(step{kind: kind, key: newKeys[j].text})
			if !d.editInPlace(from.box.items[i], to.box.items[j]) {
				d.emit(verbSet, to.box.items[j])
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
			d.emit(verbSet, to.box.items[j])
			j++
		}
		d.pop()
	}
}

// editList is editInPlace for two lists. It edits inside the old items, and appends any further ones.
func (d *differ) editList(from, to Value) bool {
	oldItems := from.items()
	newItems := to.items()
	if len(newItems) < len(oldItems) {
		return false
	}
	if len(newItems) > len(oldItems) && !endsInKey(d.path) {
		// An append needs a path that ends in a key.
		return false
	}

	opsBefore := len(d.ops)
	sizeBefore := d.size
	for i := range oldItems {
		d.push(step{kind: stepIndex, index: i})
		ok := d.editInPlace(oldItems[i], newItems[i])
		d.pop()
		if !ok {
			d.rollBack(opsBefore, sizeBefore)
			return false
		}
	}

	// Rows that have shifted differ in every field, and are cheaper to send whole.
	editCount := len(d.ops) - opsBefore
	editSize := d.size - sizeBefore
	if editCount > 1 && roughSize(to, editSize) < editSize {
		d.rollBack(opsBefore, sizeBefore)
		return false
	}

	for _, item := range newItems[len(oldItems):] {
		d.emit(verbAppend, item)
	}
	return true
}

// rollBack drops all but the first count ops, which had the given size.
func (d *differ) rollBack(count, size int) {
	d.ops = d.ops[:count]
	d.size = size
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
