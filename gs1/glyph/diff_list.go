package glyph

import "slices"

// editList is editInPlace for two lists.
func (d *differ) editList(from, to Value) bool {
	oldItems := from.items()
	newItems := to.items()
	switch {
	case d.compact:
		return d.editHunks(oldItems, to, align(oldItems, newItems))
	case len(newItems) == len(oldItems):
		return d.editByPosition(oldItems, to, 0)
	case len(newItems) < len(oldItems) || !endsInKey(d.path):
		// Most implementations delete no item, and add one only to a list under a key.
		return false
	}

	same := 0
	for same < len(oldItems) && oldItems[same].Equal(newItems[same]) {
		same++
	}
	if d.noInsertions {
		return d.editByPosition(oldItems, to, same)
	}
	hunks, ok := insertions(oldItems, newItems, same)
	if !ok {
		return d.editByPosition(oldItems, to, same)
	}
	if d.editHunks(oldItems, to, hunks) {
		return true
	}

	// If the lists inside were tried twice too, the time would double with each level.
	d.noInsertions = true
	edited := d.editByPosition(oldItems, to, same)
	d.noInsertions = false
	return edited
}

// insertions returns the hunks that turn a list into a longer one, if they
// insert before its end and delete nothing. The lists are equal before start.
func insertions(oldItems, newItems []Value, start int) ([]hunk, bool) {
	if start == len(oldItems) {
		return nil, false
	}
	if hunks, ok := onlyInsertions(oldItems, newItems, start); ok {
		return hunks, true
	}
	if last := len(oldItems) - 1; oldItems[last].Equal(newItems[last]) {
		// Nothing has moved.
		return nil, false
	}

	hunks := align(oldItems, newItems)
	deletes := slices.ContainsFunc(hunks, func(h hunk) bool { return h.newLen() == 0 })
	inserts := slices.ContainsFunc(hunks, func(h hunk) bool { return h.oldLen() == 0 && h.oldStart < len(oldItems) })
	return hunks, inserts && !deletes
}

// onlyInsertions is insertions for a new list that has every old item unchanged.
func onlyInsertions(oldItems, newItems []Value, start int) ([]hunk, bool) {
	var hunks []hunk
	i := start
	for j := start; j < len(newItems); j++ {
		if i < len(oldItems) && oldItems[i].Equal(newItems[j]) {
			i++
			continue
		}
		if len(newItems)-j <= len(oldItems)-i {
			// Too few new items are left to match the old ones.
			return nil, false
		}
		hunks = append(hunks, hunk{oldStart: i, oldEnd: i, newStart: j, newEnd: j + 1})
	}
	return hunks, true
}

// editByPosition edits inside the old items from start on, and appends any further ones.
func (d *differ) editByPosition(oldItems []Value, to Value, start int) bool {
	newItems := to.items()
	before := d.mark()
	for i := start; i < len(oldItems); i++ {
		if !d.editItem(i, oldItems[i], newItems[i]) {
			d.rollBack(before)
			return false
		}
	}

	// Rows that have shifted differ in every field, and are cheaper to send whole.
	if d.costsMoreThan(to, before) {
		d.rollBack(before)
		return false
	}

	for _, item := range newItems[len(oldItems):] {
		d.emit(verbAppend, item)
	}
	return true
}

// editHunks emits the ops of the hunks, unless the list is cheaper to send whole.
// It works from the front, so an op's index is always one of the new list.
func (d *differ) editHunks(oldItems []Value, to Value, hunks []hunk) bool {
	newItems := to.items()
	before := d.mark()
	for _, h := range hunks {
		for range h.oldLen() - h.newLen() {
			d.emitAt(h.newStart, verbDelete, Value{})
		}
		for n, item := range newItems[h.newStart:h.newEnd] {
			if h.oldLen() == 0 {
				d.insert(h.newStart+n, item, h.oldStart == len(oldItems))
				continue
			}
			if !d.editItem(h.newStart+n, oldItems[h.oldStart+n], item) {
				d.rollBack(before)
				return false
			}
		}
	}

	if d.costsMoreThan(to, before) {
		d.rollBack(before)
		return false
	}
	return true
}

// editItem is editInPlace for the item at an index. A compact diff can always set the item.
func (d *differ) editItem(index int, from, to Value) bool {
	before := d.mark()
	d.push(step{kind: stepIndex, index: index})
	edited := d.editInPlace(from, to)
	d.pop()
	if !d.compact {
		return edited
	}

	if !edited || d.costsMoreThan(to, before) {
		d.rollBack(before)
		d.emitAt(index, verbSet, to)
	}
	return true
}

// insert emits the op that puts an item at an index, which may be the end of the list.
func (d *differ) insert(index int, item Value, atEnd bool) {
	if !endsInKey(d.path) {
		d.emitAt(index, verbAppend, item)
		return
	}
	d.emit(verbAppend, item)
	if !atEnd {
		o := &d.ops[len(d.ops)-1]
		o.hasInsertAt = true
		o.insertAt = index
		d.size += len(insertAtLabel)
	}
}

// emitAt adds an op on an item of the list at the current path.
func (d *differ) emitAt(index int, verb byte, v Value) {
	d.push(step{kind: stepIndex, index: index})
	d.emit(verb, v)
	d.pop()
}
