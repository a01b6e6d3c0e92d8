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

// deleteEntity removes e from a list that may not have it.
func deleteEntity(list []*In, e *In) []*In {
	if i := slices.Index(list, e); i >= 0 {
		return deleteAt(list, i)
	}
	return list
}

// deleteEntityAt removes e from the list under key, and the key if its list is then empty.
func deleteEntityAt[K comparable](lists map[K][]*In, key K, e *In) {
	list := deleteEntity(lists[key], e)
	if len(list) == 0 {
		delete(lists, key)
		return
	}
	lists[key] = list
}
