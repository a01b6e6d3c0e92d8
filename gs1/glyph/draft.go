package glyph

import "slices"

// A draft is a value while a patch changes it. Each container on the way to a
// change is copied once, however many changes pass through it, and the rest is
// shared with the old state.
type draft struct {
	value Value
	edits *edits // nil until the value is opened
}

// edits holds the contents of an open container. Only one of its fields is in use.
type edits struct {
	// entries has those entries of a map or struct that an op has visited. A deleted one is nil.
	entries map[string]*draft
	// items has all the items of a list.
	items rope
}

// open checks that the draft is the kind of container that the step leads
// into, and makes its edits if it has none yet.
func (d *draft) open(s step) *Error {
	if s.isKey() {
		if !d.value.isMapOrStruct() {
			return errorf("expected a map for the key %s, found %s", excerpt(s.key), d.value.kind)
		}
		if d.edits == nil {
			d.edits = &edits{entries: map[string]*draft{}}
		}
		return nil
	}

	if d.value.kind != KindList {
		return errorf("expected a list, found %s", d.value.kind)
	}
	if d.edits == nil {
		d.edits = &edits{items: newRope(d.value.items())}
	}
	return nil
}

// child opens the draft and returns what the step leads to, which has to exist.
func (d *draft) child(s step) (*draft, *Error) {
	if err := d.open(s); err != nil {
		return nil, err
	}

	if s.isKey() {
		child := d.entry(s.key)
		if child == nil {
			return nil, errorf("there is no key %s", excerpt(s.key))
		}
		return child, nil
	}

	items := &d.edits.items
	if s.index >= items.len {
		return nil, outOfRange(s.index, items.len)
	}
	return items.at(s.index), nil
}

// entry returns the draft of an open map's entry, or nil if there is no such entry.
func (d *draft) entry(key string) *draft {
	if child, visited := d.edits.entries[key]; visited {
		return child
	}
	v, ok := d.value.Lookup(key)
	if !ok {
		return nil
	}
	child := &draft{value: v}
	d.edits.entries[key] = child
	return child
}

// finish returns the value with all the changes in it.
func (d *draft) finish() Value {
	if d.edits == nil {
		return d.value
	}
	if d.value.isMapOrStruct() {
		v := d.value
		v.box = mergeEntries(v.box, d.edits.entries)
		return v
	}

	items := make([]Value, 0, d.edits.items.len)
	for _, piece := range d.edits.items.pieces {
		for i := range piece {
			items = append(items, piece[i].finish())
		}
	}
	return listOf(items)
}

// mergeEntries returns the old entries with the edited ones in their places.
func mergeEntries(old *container, edited map[string]*draft) *container {
	editedKeys := make([]key, 0, len(edited))
	for text := range edited {
		editedKeys = append(editedKeys, newKey(text))
	}
	slices.SortFunc(editedKeys, compareKeys)

	size := len(old.keys) + len(editedKeys)
	keys := make([]key, 0, size)
	items := make([]Value, 0, size)
	next := 0 // the first old entry that is neither copied nor dropped yet
	for _, k := range editedKeys {
		unchanged, found := slices.BinarySearchFunc(old.keys[next:], k, compareKeys)
		keys = append(keys, old.keys[next:next+unchanged]...)
		items = append(items, old.items[next:next+unchanged]...)
		next += unchanged
		if found {
			next++ // The edit replaces or deletes this entry.
		}

		if d := edited[k.text]; d != nil {
			keys = append(keys, k)
			items = append(items, d.finish())
		}
	}
	keys = append(keys, old.keys[next:]...)
	items = append(items, old.items[next:]...)
	return &container{keys: keys, items: items}
}
