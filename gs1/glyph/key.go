package glyph

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// A key is a map's key, with how the canonical form writes it.
type key struct {
	text string
	bare bool // whether the canonical form has no quotes around text
}

func newKey(text string) key {
	return key{text: text, bare: isBare(text)}
}

// isInvalid reports whether the key is not UTF-8.
func (k key) isInvalid() bool {
	return !k.bare && !utf8.ValidString(k.text)
}

// repeatedKey returns the first text, in canonical order, that two of the keys have, or else "".
func repeatedKey(keys []key) string {
	sorted := slices.SortedFunc(slices.Values(keys), compareKeys)
	for i := 1; i < len(sorted); i++ {
		if sorted[i-1] == sorted[i] {
			return sorted[i].text
		}
	}
	return ""
}

// compareKeys orders keys by their canonical bytes, quotes and escapes included.
func compareKeys(a, b key) int {
	// A quote sorts before any byte that can start a bare key.
	switch {
	case a.bare && b.bare:
		return strings.Compare(a.text, b.text)
	case a.bare:
		return 1
	case b.bare:
		return -1
	}

	// Both keys are quoted, so the spelling of the first byte that differs decides.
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
	if escape := escapes[s[i]]; escape != "" {
		return escape
	}
	return s[i : i+1]
}

// strictlyAscending reports whether the keys are distinct and in canonical order.
func strictlyAscending(keys []key) bool {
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
	slices.SortFunc(order, func(i, j int) int {
		if c := compareKeys(keys[i], keys[j]); c != 0 {
			return c
		}
		// The last of equal keys goes first, since CompactFunc keeps the first.
		return j - i
	})
	return slices.CompactFunc(order, func(i, j int) bool { return keys[i] == keys[j] })
}

// reorder returns a new slice of the elements that have the indexes in order.
func reorder[T any](elements []T, order []int) []T {
	reordered := make([]T, len(order))
	for to, from := range order {
		reordered[to] = elements[from]
	}
	return reordered
}
