package graph

import (
	"slices"
	"strings"
)

// A keyIndex finds values by their key, or by a prefix of whole segments, at a cost that
// follows what it finds. It is a tree with a level for each segment. The zero value is empty.
type keyIndex[V comparable] struct {
	values   []V // These have the key that ends here. There is seldom more than one.
	children map[string]*keyIndex[V]
}

func (x *keyIndex[V]) add(key string, v V) {
	for segment := range strings.SplitSeq(key, "/") {
		child := x.children[segment]
		if child == nil {
			child = new(keyIndex[V])
			if x.children == nil {
				x.children = make(map[string]*keyIndex[V])
			}
			x.children[segment] = child
		}
		x = child
	}
	x.values = append(x.values, v)
}

// remove takes v from under key, and drops the levels that this leaves empty.
func (x *keyIndex[V]) remove(key string, v V) {
	segment, rest, hasRest := strings.Cut(key, "/")
	child := x.children[segment]
	if child == nil {
		return
	}

	if hasRest {
		child.remove(rest, v)
	} else if i := slices.Index(child.values, v); i >= 0 {
		child.values = slices.Delete(child.values, i, i+1)
	}
	if len(child.values) == 0 && len(child.children) == 0 {
		delete(x.children, segment)
	}
}

// subtree returns the level at which key ends, or nil.
func (x *keyIndex[V]) subtree(key string) *keyIndex[V] {
	for segment := range strings.SplitSeq(key, "/") {
		x = x.children[segment]
		if x == nil {
			return nil
		}
	}
	return x
}

// find returns the values that have key. The caller must not keep the slice.
func (x *keyIndex[V]) find(key string) []V {
	if level := x.subtree(key); level != nil {
		return level.values
	}
	return nil
}

// each calls f with the values at this level and below it, in no order. x may be nil.
func (x *keyIndex[V]) each(f func(V)) {
	if x == nil {
		return
	}
	for _, v := range x.values {
		f(v)
	}
	for _, child := range x.children {
		child.each(f)
	}
}
