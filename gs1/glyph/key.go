package glyph

import (
	"cmp"
	"slices"
	"strings"
)

// A key is a map's key, with how the canonical form writes it.
type key struct {
	text string
	bare bool
}

func newKey(text string) key { return key{text, isBare(text)} }

// compareKeys orders keys by their canonical bytes, quotes and escapes included.
func compareKeys(a, b key) int {
	switch {
	case a.bare && b.bare:
		return strings.Compare(a.text, b.text)
	case a.bare:
		return 1
	case b.bare:
		return -1
	}
	i := 0
	for i < len(a.text) && i < len(b.text) && a.text[i] == b.text[i] {
		i++
	}
	return strings.Compare(quotedAt(a.text, i), quotedAt(b.text, i))
}

// quotedAt returns what byte i of s becomes in quotes. Past the end, that is the closing quote.
func quotedAt(s string, i int) string {
	if i == len(s) {
		return `"`
	}
	return cmp.Or(escapes[s[i]], s[i:i+1])
}

// mapOf makes a map that may keep both slices. Of equal keys, the last wins.
func mapOf(keys []key, items []Value) Value {
	if !ascending(keys) {
		order := keyOrder(keys)
		keys, items = pick(keys, order), pick(items, order)
	}
	return Value{kind: KindMap, box: &container{keys, items}}
}

func ascending(keys []key) bool {
	for i := 1; i < len(keys); i++ {
		if compareKeys(keys[i-1], keys[i]) >= 0 {
			return false
		}
	}
	return true
}

// keyOrder returns the indexes of the keys in canonical order, with only the last of equal ones.
func keyOrder(keys []key) []int {
	order := make([]int, len(keys))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(i, j int) int { return cmp.Or(compareKeys(keys[i], keys[j]), j-i) })
	return slices.CompactFunc(order, func(i, j int) bool { return keys[i] == keys[j] })
}

func pick[T any](from []T, order []int) []T {
	picked := make([]T, len(order))
	for i, j := range order {
		picked[i] = from[j]
	}
	return picked
}
