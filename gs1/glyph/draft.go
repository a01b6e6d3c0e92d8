package glyph

import "slices"

// A draft is a value while a patch changes it. Each container on the way to a
// change is copied once, however many changes pass through it, and the rest is
// shared with the old state.
type draft struct {
	value Value
	edits *edits // nil until the value is opened
}

// edits holds the changes to an open container or a string. Only one of its fields is in use.
type edits struct {
	// entries has those entries of a map or struct that an op has visited. A deleted one is nil.
	entries map[string]*draft
	// visited has those items of a list that an op has visited, until one inserts or deletes.
	visited map[int]*draft
	// rope has all the items of a list from then on.
	rope *rope
	// tail is what has been appended to a string.
	tail []byte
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
		d.edits = &edits{}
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

	if s.index >= d.len() {
		return nil, outOfRange(s.index, d.len())
	}
	return d.item(s.index), nil
}

// descendant returns what the path leads to, which has to exist.
func (d *draft) descendant(path []step) (*draft, *Error) {
	for _, s := range path {
		child, err := d.child(s)
		if err != nil {
			return nil, err
		}
		d = child
	}
	return d, nil
}

// len returns the length of an open list.
func (d *draft) len() int {
	if d.edits.rope != nil {
		return d.edits.rope.len
	}
	return d.value.Len()
}

// item returns the draft of an open list's item, which has to exist.
func (d *draft) item(i int) *draft {
	if d.edits.rope != nil {
		return d.edits.rope.at(i)
	}
	if child, visited := d.edits.visited[i]; visited {
		return child
	}
	if d.edits.visited == nil {
		d.edits.visited = map[int]*draft{}
	}
	child := &draft{value: d.value.Index(i)}
	d.edits.visited[i] = child
	return child
}

// rope returns the items of an open list, in the form that can grow and shrink.
func (d *draft) rope() *rope {
	if d.edits.rope == nil {
		items := newRope(d.value.items())
		for i, child := range d.edits.visited {
			*items.at(i) = *child
		}
		d.edits.rope = &items
		d.edits.visited = nil
	}
	return d.edits.rope
}

// appendText appends to the draft of a string.
func (d *draft) appendText(text string) {
	if d.edits == nil {
		d.edits = &edits{}
	}
	d.edits.tail = append(d.edits.tail, text...)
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
	v := d.value
	switch {
	case v.kind == KindString:
		return v.appended(string(d.edits.tail))
	case v.isMapOrStruct():
		v.box = finishEntries(v.box, d.edits.entries)
		return v
	case d.edits.rope != nil:
		return finishRope(d.edits.rope)
	}

	replacements := make([]replacement, 0, len(d.edits.visited))
	for i, child := range d.edits.visited {
		replacements = append(replacements, replacement{index: i, item: child.finish()})
	}
	v.box = v.box.with(replacements...)
	return v
}

func finishRope(r *rope) Value {
	items := make([]Value, 0, r.len)
	for _, piece := range r.pieces {
		for i := range piece {
			items = append(items, piece[i].finish())
		}
	}
	return listOf(items)
}

// finishEntries returns the old entries with the edited ones in their places.
// Unless a key has come or gone, it shares most of them with the old container.
func finishEntries(old *container, edited map[string]*draft) *container {
	replacements := make([]replacement, 0, len(edited))
	for text, child := range edited {
		i, found := old.find(text)
		if !found || child == nil {
			return mergeEntries(old, edited)
		}
		replacements = append(replacements, replacement{index: i})
	}

	for n, r := range replacements {
		replacements[n].item = edited[old.keys[r.index].text].finish()
	}
	return old.with(replacements...)
}

// mergeEntries is finishEntries for edits that add or delete keys.
func mergeEntries(old *container, edited map[string]*draft) *container {
	// The size is exact, or a patch of many deletions would leave a small map with a large array.
	size := len(old.keys)
	editedKeys := make([]key, 0, len(edited))
	for text, child := range edited {
		editedKeys = append(editedKeys, newKey(text))
		if _, found := old.find(text); found {
			size--
		}
		if child != nil {
			size++
		}
	}
	slices.SortFunc(editedKeys, compareKeys)

	oldItems := old.items()
	keys := make([]key, 0, size)
	items := make([]Value, 0, size)
	next := 0 // the first old entry that is neither copied nor dropped yet
	for _, k := range editedKeys {
		unchanged, found := slices.BinarySearchFunc(old.keys[next:], k, compareKeys)
		keys = append(keys, old.keys[next:next+unchanged]...)
		items = append(items, oldItems[next:next+unchanged]...)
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
	items = append(items, oldItems[next:]...)
	return &container{keys: keys, flat: items}
}
