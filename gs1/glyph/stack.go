package glyph

// A stack grows by whole segments, so a deep one is never copied, and leaves no garbage as it grows.
type stack[T any] struct {
	first []T // grows by append, up to segmentLen
	more  []*[segmentLen]T
	len   int

	firstCap int // the capacity that first starts with
}

const segmentLen = 1024

func (s *stack[T]) push(element T) {
	if s.len < segmentLen {
		if s.first == nil {
			s.first = make([]T, 0, s.firstCap)
		}
		s.first = append(s.first[:s.len], element)
		s.len++
		return
	}
	segment := s.len/segmentLen - 1
	if segment == len(s.more) {
		s.more = append(s.more, new([segmentLen]T))
	}
	s.more[segment][s.len%segmentLen] = element
	s.len++
}

// from returns the elements from index i to the end of its segment, which may be past the top.
func (s *stack[T]) from(i int) []T {
	if i < segmentLen {
		return s.first[i:]
	}
	return s.more[i/segmentLen-1][i%segmentLen:]
}

// at returns the element at index i from the bottom.
func (s *stack[T]) at(i int) T {
	return s.from(i)[0]
}

// pop removes the top n elements, and returns a copy of them.
func (s *stack[T]) pop(n int) []T {
	if n == 0 {
		return nil
	}
	s.len -= n
	top := make([]T, n)
	for copied := 0; copied < n; {
		copied += copy(top[copied:], s.from(s.len+copied))
	}
	return top
}

// popInOrder removes the top n elements, and returns those whose indexes among
// them are in order. A nil order stands for all of them, as they are.
func (s *stack[T]) popInOrder(n int, order []int) []T {
	if order == nil {
		return s.pop(n)
	}
	s.len -= n
	top := make([]T, len(order))
	for to, from := range order {
		top[to] = s.at(s.len + from)
	}
	return top
}

// finish returns all the elements. The stack must not be used afterwards.
func (s *stack[T]) finish() []T {
	if s.len <= segmentLen {
		return s.first[:s.len]
	}
	return s.pop(s.len)
}
