package glyph

import (
	"slices"
	"sync"
)

// A container holds a list's items, or keys in canonical order with their
// items. A sum has its tag as the one key.
type container struct {
	keys []key
	// The items are in tree if there is one, and otherwise in flat.
	flat []Value
	tree *tree

	// buffer is all that the container of a string has.
	buffer *textBuffer
}

// maxNarrow is the most items that a container copies in order to replace one.
const maxNarrow = 64

func (c *container) len() int {
	if c.tree != nil {
		return c.tree.len
	}
	return len(c.flat)
}

// item returns item i, which has to exist.
func (c *container) item(i int) Value {
	if c.tree != nil {
		return c.tree.item(i)
	}
	return c.flat[i]
}

// items returns all the items, which the caller must not change.
func (c *container) items() []Value {
	if c.tree != nil {
		return c.tree.items()
	}
	return c.flat
}

// find returns the index of the entry that has the key, and whether there is one.
func (c *container) find(text string) (int, bool) {
	return slices.BinarySearchFunc(c.keys, newKey(text), compareKeys)
}

// A replacement is a new item for an index that a container has already.
type replacement struct {
	index int
	item  Value
}

// with returns a container that has the keys and items of c, but for the replacements.
func (c *container) with(replacements ...replacement) *container {
	cheaperToCopy := c.len() <= maxNarrow*len(replacements)
	if cheaperToCopy {
		flat := slices.Clone(c.items())
		for _, r := range replacements {
			flat[r.index] = r.item
		}
		return &container{keys: c.keys, flat: flat}
	}

	old := c.tree
	if old == nil {
		old = newTree(c.flat)
	}
	return &container{keys: c.keys, tree: old.with(replacements)}
}

// A tree holds the items of a wide container in small nodes. Its versions share
// every node that is not on the way to a change, and none refers to an older
// one, so a replaced item is free to be collected.
type tree struct {
	root  *node
	shift int // how far an index is shifted right to choose a child of the root
	len   int

	flatten sync.Once
	flat    []Value
}

// A node has children, or at the bottom of the tree, items.
type node struct {
	children []*node
	items    []Value
}

const (
	fanoutBits = 4
	fanout     = 1 << fanoutBits
)

func newTree(items []Value) *tree {
	shift := 0
	for fanout<<shift < len(items) {
		shift += fanoutBits
	}
	return &tree{root: newNode(items, shift), shift: shift, len: len(items)}
}

func newNode(items []Value, shift int) *node {
	if shift == 0 {
		return &node{items: slices.Clone(items)}
	}
	children := make([]*node, 0, fanout)
	for part := range slices.Chunk(items, 1<<shift) {
		children = append(children, newNode(part, shift-fanoutBits))
	}
	return &node{children: children}
}

func (t *tree) item(i int) Value {
	n := t.root
	for shift := t.shift; shift > 0; shift -= fanoutBits {
		n = n.children[(i>>shift)%fanout]
	}
	return n.items[i%fanout]
}

// items returns the items in one slice, which it makes the first time.
func (t *tree) items() []Value {
	t.flatten.Do(func() {
		t.flat = t.root.appendItems(make([]Value, 0, t.len))
	})
	return t.flat
}

func (n *node) appendItems(items []Value) []Value {
	for _, child := range n.children {
		items = child.appendItems(items)
	}
	return append(items, n.items...)
}

func (t *tree) with(replacements []replacement) *tree {
	root := t.root
	for _, r := range replacements {
		root = root.with(r, t.shift)
	}
	return &tree{root: root, shift: t.shift, len: t.len}
}

func (n *node) with(r replacement, shift int) *node {
	slot := (r.index >> shift) % fanout
	if shift == 0 {
		items := slices.Clone(n.items)
		items[slot] = r.item
		return &node{items: items}
	}
	children := slices.Clone(n.children)
	children[slot] = children[slot].with(r, shift-fanoutBits)
	return &node{children: children}
}
