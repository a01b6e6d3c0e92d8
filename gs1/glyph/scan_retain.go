package glyph

import "strings"

// Short strings are packed into blocks, which saves an allocation for each. A
// block is small, since any one of its strings keeps it alive.
const (
	maxPackedLen = 64
	blockLen     = 256
)

// retain returns s, a part of the text, in a form that a value may store. A
// string that pointed into the text would keep all of it alive, long after
// patches had removed the rest.
func (p *parser) retain(s string) string {
	switch {
	case s == "":
		return ""
	case len(s) >= p.textLen-p.textLen/8:
		// The string is nearly all of the text.
		return s
	case len(s) > maxPackedLen:
		return strings.Clone(s)
	}

	if p.block.Cap()-p.block.Len() < len(s) {
		p.block.Reset()
		p.block.Grow(min(blockLen, len(s)+len(p.rest())))
	}
	start := p.block.Len()
	p.block.WriteString(s)
	return p.block.String()[start:]
}

// A shape is the keys of a map or table. The maps of one text mostly have a few
// shapes, and those with the same one share its keys.
type shape struct {
	written []key // as the text has them
	keys    []key // in canonical order
	order   []int // the keyOrder of written, or nil if they are in order already
}

// A shapeCache has recent shapes, each in a slot that its keys choose.
type shapeCache [32]shape

// minCachedText is the length of text from which a shapeCache is worth its size.
const minCachedText = 2048

// popShape removes the top n keys, which point into the text, and returns their shape.
func (p *parser) popShape(n int) shape {
	if n == 0 || p.textLen < minCachedText {
		return p.popNewShape(n)
	}
	if p.shapes == nil {
		p.shapes = new(shapeCache)
	}

	slot := uint64(n)
	if last := p.keys.at(p.keys.len - 1); last != "" {
		slot = mix(slot, uint64(len(last))<<16|uint64(last[0])<<8)
	}
	cached := &p.shapes[slot%uint64(len(p.shapes))]
	if len(cached.written) == n && p.keysEndWith(cached.written) {
		p.keys.len -= n
	} else {
		*cached = p.popNewShape(n)
	}
	return *cached
}

// keysEndWith reports whether the keys are those at the top of the stack.
func (p *parser) keysEndWith(keys []key) bool {
	start := p.keys.len - len(keys)
	for i, k := range keys {
		if p.keys.at(start+i) != k.text {
			return false
		}
	}
	return true
}

// popNewShape is popShape without the cache.
func (p *parser) popNewShape(n int) shape {
	if n == 0 {
		return shape{}
	}
	p.keys.len -= n
	written := make([]key, n)
	for i := range written {
		written[i] = newKey(p.retain(p.keys.at(p.keys.len + i)))
	}

	if strictlyAscending(written) {
		return shape{written: written, keys: written}
	}
	order := keyOrder(written)
	return shape{written: written, keys: reorder(written, order), order: order}
}
