// Package keytree indexes values by the keys of nodes, which are paths such as "a/orders/7".
package keytree

import (
	"iter"
	"slices"
	"strings"
)

// A Tree finds the values at a key, or under a prefix, in time that follows what is found.
// The zero value is empty. It is not safe for concurrent use.
type Tree[V comparable] struct {
	values   []V // These have the key that leads here, oldest first. There is seldom more than one.
	children map[string]*Tree[V]
}

// Add puts v at a key, which must not be empty.
func (t *Tree[V]) Add(key string, v V) {
	for segment := range strings.SplitSeq(key, "/") {
		child := t.children[segment]
		if child == nil {
			child = new(Tree[V])
			if t.children == nil {
				t.children = make(map[string]*Tree[V])
			}
			t.children[segment] = child
		}
		t = child
	}
	t.values = append(t.values, v)
}

// Remove takes v from a key, if it is there.
func (t *Tree[V]) Remove(key string, v V) {
	segment, rest, hasRest := strings.Cut(key, "/")
	child := t.children[segment]
	if child == nil {
		return
	}

	if hasRest {
		child.Remove(rest, v)
	} else if i := slices.Index(child.values, v); i >= 0 {
		child.values = slices.Delete(child.values, i, i+1)
	}
	if len(child.values) == 0 && len(child.children) == 0 {
		delete(t.children, segment)
	}
}

// At returns the values at a key. The result must not be modified.
func (t *Tree[V]) At(key string) []V {
	if found := t.find(key); found != nil {
		return found.values
	}
	return nil
}

// Under iterates, in no order, over the values whose keys are under a prefix, as [IsUnder] has it.
func (t *Tree[V]) Under(prefix string) iter.Seq[V] {
	return func(yield func(V) bool) {
		found := t
		if prefix != "" {
			found = t.find(strings.TrimSuffix(prefix, "/"))
		}
		if found != nil {
			found.walk(yield)
		}
	}
}

// IsUnder reports whether a key starts with the whole segments of prefix, which may end with a
// slash. So "a" and "a/b" are under "a", and "ab" is not. Every key is under "", but "" is no key.
func IsUnder(key, prefix string) bool {
	if key == "" || prefix == "" {
		return key != ""
	}
	rest, ok := strings.CutPrefix(key, strings.TrimSuffix(prefix, "/"))
	return ok && (rest == "" || rest[0] == '/')
}

// find returns the subtree at a key, or nil.
func (t *Tree[V]) find(key string) *Tree[V] {
	for segment := range strings.SplitSeq(key, "/") {
		t = t.children[segment]
		if t == nil {
			return nil
		}
	}
	return t
}

// walk yields every value in the tree, and reports whether yield wants more.
func (t *Tree[V]) walk(yield func(V) bool) bool {
	for _, v := range t.values {
		if !yield(v) {
			return false
		}
	}
	for _, child := range t.children {
		if !child.walk(yield) {
			return false
		}
	}
	return true
}
