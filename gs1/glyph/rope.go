package glyph

import "slices"

// A rope is a list of drafts in pieces, so that a patch of many insertions into
// a long list does not move the whole list each time.
type rope struct {
	pieces [][]draft // There is always at least one piece. Any piece may be empty.
	len    int
}

// pieceLen is the length that pieces start with. One that grows to twice that is split.
const pieceLen = 512

func newRope(items []Value) rope {
	if len(items) == 0 {
		return rope{pieces: [][]draft{nil}}
	}
	drafts := make([]draft, len(items))
	for i, item := range items {
		drafts[i].value = item
	}
	return rope{
		pieces: slices.Collect(slices.Chunk(drafts, pieceLen)),
		len:    len(items),
	}
}

// find returns the index of the piece that has item i, and the item's offset in
// that piece. An i of r.len is just past the end of the last piece.
func (r *rope) find(i int) (piece, offset int) {
	// Most changes are appends, so the last piece is tried first.
	last := len(r.pieces) - 1
	if start := r.len - len(r.pieces[last]); i >= start {
		return last, i - start
	}

	offset = i
	for offset >= len(r.pieces[piece]) {
		offset -= len(r.pieces[piece])
		piece++
	}
	return piece, offset
}

// at returns item i. The pointer is valid until the next insert or remove.
func (r *rope) at(i int) *draft {
	p, offset := r.find(i)
	return &r.pieces[p][offset]
}

// insert puts v before item i, or at the end if i is r.len.
func (r *rope) insert(i int, v Value) {
	p, offset := r.find(i)
	piece := slices.Insert(r.pieces[p], offset, draft{value: v})
	r.pieces[p] = piece
	r.len++

	if len(piece) == 2*pieceLen {
		// The front half is clipped so that it cannot grow into the back half.
		front := slices.Clip(piece[:pieceLen])
		back := piece[pieceLen:]
		r.pieces = slices.Replace(r.pieces, p, p+1, front, back)
	}
}

// remove deletes item i.
func (r *rope) remove(i int) {
	p, offset := r.find(i)
	r.pieces[p] = slices.Delete(r.pieces[p], offset, offset+1)
	r.len--
}
