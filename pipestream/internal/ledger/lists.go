package ledger

import "slices"

// deleteAt removes s[i] by moving the shorter side.
func deleteAt[T any](s []T, i int) []T {
	if i >= len(s)/2 {
		return slices.Delete(s, i, i+1)
	}
	copy(s[1:], s[:i])
	clear(s[:1])
	return s[1:]
}

// deleteRange removes s[from:to]. It moves the shorter side, but keeps the room of a short list.
func deleteRange[T any](s []T, from, to int) []T {
	const short = 8
	if after := len(s) - to; after <= max(from, short) {
		return slices.Delete(s, from, to)
	}
	count := to - from
	copy(s[count:], s[:from])
	clear(s[:count])
	return s[count:]
}

// deleteItem removes an item from a list that may not have it.
func deleteItem[T comparable](list []T, item T) []T {
	if i := slices.Index(list, item); i >= 0 {
		return deleteAt(list, i)
	}
	return list
}

// deleteEntityAt removes e from the list under key, and the key if its list is then empty.
func deleteEntityAt[K comparable](lists map[K][]*In, key K, e *In) {
	list := deleteItem(lists[key], e)
	if len(list) == 0 {
		delete(lists, key)
		return
	}
	lists[key] = list
}
