package jsonwire

import (
	"slices"

	"github.com/triwire/triwire/lazily/internal/cursor"
)

// ReadList reads an array, and calls readItem to fill in each item. An empty array gives nil.
func ReadList[T any](s *Scanner, readItem func(*T)) []T {
	var list []T
	start := s.Pos
	s.Expect('[')
	for s.more(list == nil, ']') {
		if len(list) == cap(list) {
			ahead := itemsAhead(len(list), s.Pos-start, s.Remaining())
			list = slices.Grow(list, 1+ahead)
		}
		list = list[:len(list)+1]
		readItem(&list[len(list)-1])
	}
	return list
}

// itemsAhead guesses how many more items the bytes that are left hold, from n items
// that took used bytes. Other data may follow the list, so a long one is at most doubled.
func itemsAhead(n, used, left int) int {
	if n == 0 {
		return 0
	}
	bytesPerItem := max(1, used/n)
	guess := left / bytesPerItem
	margin := guess / 16
	return min(guess+margin, max(n, cursor.MaxPrealloc))
}

// AppendList appends list as an array, and calls appendItem for each item.
func AppendList[T any](b []byte, list []T, appendItem func(*T, []byte) []byte) []byte {
	b = append(b, '[')
	for i := range list {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendItem(&list[i], b)
	}
	return append(b, ']')
}
