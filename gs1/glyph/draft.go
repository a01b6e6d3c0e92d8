package glyph

import "slices"

// A draft is a value while a patch changes it. Each container on the way to a
// change is copied once, however many changes pass through it, and the rest is
// shared with the old state.
type draft struct {
	value Value
	edits *edits // nil until the value is opened
}

type edits struct {
	entries map[string]*draft // of a map or struct: those visited, with nil for the deleted
	items   rope              // of a list: all of them
}

// open prepares the container for a step into it.
func (d *draft) open(s step) *Error {
	switch {
	case s.isKey() && !d.value.keyed():
		return errorf("expected a map for the key %s, found %s", excerpt(s.key), d.value.kind)
	case !s.isKey() && d.value.kind != KindList:
		return errorf("expected a list, found %s", d.value.kind)
	case d.edits != nil:
	case s.isKey():
		d.edits = &edits{entries: map[string]*draft{}}
	default:
		d.edits = &edits{items: newRope(d.value.items())}
	}
	return nil
}

// child returns what the step leads to, which has to exist.
func (d *draft) child(s step) (*draft, *Error) {
	if err := d.open(s); err != nil {
		return nil, err
	}
	if !s.isKey() {
		if s.index >= d.edits.items.len {
			return nil, outOfRange(s.index, d.edits.items.len)
		}
		return d.edits.items.at(s.index), nil
	}
	if child := d.entry(s.key); child != nil {
		return child, nil
	}
	return nil, errorf("there is no key %s", excerpt(s.key))
}

// entry returns an open map's entry, or nil.
func (d *draft) entry(key string) *draft {
	child, visited := d.edits.entries[key]
	if !visited {
		if v, ok := d.value.Lookup(key); ok {
			child = &draft{value: v}
			d.edits.entries[key] = child
		}
	}
	return child
}

func (d *draft) finish() Value {
	v := d.value
	switch {
	case d.edits == nil:
	case v.keyed():
		v.box = merge(v.box, d.edits.entries)
	default:
		items := make([]Value, 0, d.edits.items.len)
		for _, piece := range d.edits.items.pieces {
			for i := range piece {
				items = append(items, piece[i].finish())
			}
		}
		v = listOf(items)
	}
	return v
}

// merge returns the old entries with the edited ones in their places.
func merge(old *container, edited map[string]*draft) *container {
	keys := make([]key, 0, len(edited))
	for text := range edited {
		keys = append(keys, newKey(text))
	}
	slices.SortFunc(keys, compareKeys)
	size := len(old.keys) + len(keys)
	c, from := &container{make([]key, 0, size), make([]Value, 0, size)}, 0
	for _, k := range keys {
		n, found := slices.BinarySearchFunc(old.keys[from:], k, compareKeys)
		c.keys, c.items = append(c.keys, old.keys[from:from+n]...), append(c.items, old.items[from:from+n]...)
		if from += n; found {
			from++
		}
		if d := edited[k.text]; d != nil {
			c.keys, c.items = append(c.keys, k), append(c.items, d.finish())
		}
	}
	c.keys, c.items = append(c.keys, old.keys[from:]...), append(c.items, old.items[from:]...)
	return c
}

// A rope is a list in pieces, so that a patch of many insertions into a long
// list does not move all of it each time.
type rope struct {
	pieces [][]draft // never none
	len    int
}

const pieceLen = 512

func newRope(items []Value) rope {
	if len(items) == 0 {
		return rope{pieces: [][]draft{nil}}
	}
	drafts := make([]draft, len(items))
	for i, item := range items {
		drafts[i].value = item
	}
	return rope{slices.Collect(slices.Chunk(drafts, pieceLen)), len(items)}
}

// find returns the piece that has item i, and its place there. The end of the list is in the last piece.
func (r *rope) find(i int) (piece, offset int) {
	last := len(r.pieces) - 1
	if start := r.len - len(r.pieces[last]); i >= start {
		return last, i - start
	}
	for ; i >= len(r.pieces[piece]); piece++ {
		i -= len(r.pieces[piece])
	}
	return piece, i
}

func (r *rope) at(i int) *draft {
	p, offset := r.find(i)
	return &r.pieces[p][offset]
}

func (r *rope) insert(i int, v Value) {
	p, offset := r.find(i)
	piece := slices.Insert(r.pieces[p], offset, draft{value: v})
	if r.pieces[p] = piece; len(piece) == 2*pieceLen {
		r.pieces = slices.Replace(r.pieces, p, p+1, piece[:pieceLen:pieceLen], piece[pieceLen:])
	}
	r.len++
}

func (r *rope) remove(i int) {
	p, offset := r.find(i)
	r.pieces[p] = slices.Delete(r.pieces[p], offset, offset+1)
	r.len--
}
