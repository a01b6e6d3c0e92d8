package jsonwire

import (
	"fmt"
	"slices"

	"github.com/triwire/triwire/internal/printable"
)

// A Shape lists the fields of a struct in canonical order, the optional ones last.
type Shape struct {
	names    []string
	required int  // The first this many names must be present.
	closed   bool // No other field is allowed.
}

// NewShape returns the Shape of a struct that must have each of the given fields.
func NewShape(required ...string) *Shape {
	return &Shape{names: required, required: len(required)}
}

// WithOptional returns a Shape that may also have the given fields.
func (s *Shape) WithOptional(optional ...string) *Shape {
	return &Shape{names: slices.Concat(s.names, optional), required: s.required}
}

// Closed returns a Shape that refuses the fields that it does not list, where another skips them.
func (s *Shape) Closed() *Shape {
	return &Shape{names: s.names, required: s.required, closed: true}
}

// An Object is the progress through one struct, which is read like this:
//
//	obj := s.OpenObject(shape)
//	for s.NextField(&obj) {
//		// Read the value of obj.Field.
//	}
type Object struct {
	// Field is the name of the field whose value comes next.
	Field string

	shape    *Shape
	seen     uint // Bit i is set once field i of the shape was found.
	expected int  // This is the index of the field that canonical order has next.
	started  bool // The first field, known or not, was found.
}

// OpenObject reads the opening brace of a struct.
func (s *Scanner) OpenObject(shape *Shape) Object {
	s.Expect('{')
	return Object{shape: shape}
}

// NextField moves to the value of the next known field, and skips unknown ones. At the
// end of the object it checks that no required field was missing, and returns false.
func (s *Scanner) NextField(obj *Object) bool {
	names := obj.shape.names
	for s.more(!obj.started, '}') {
		obj.started = true
		start := s.Pos

		// Most input has its fields in canonical order, which saves the search.
		i := obj.expected
		inOrder := false
		if i < len(names) {
			inOrder = s.acceptName(names[i])
		}
		var name []byte
		if !inOrder {
			name = s.ReadString()
			i = indexOf(names, name)
		}
		s.Expect(':')

		switch {
		case i < 0 && obj.shape.closed:
			s.Fail(start, "unknown field "+printable.Excerpt(name))
		case i < 0:
			s.Skip()
		case obj.has(i):
			s.Fail(start, fmt.Sprintf("field %q is given twice", names[i]))
		default:
			obj.Field = names[i]
			obj.seen |= 1 << i
			obj.expected = i + 1
			return true
		}
	}

	for i, name := range names[:obj.shape.required] {
		if !obj.has(i) && !s.Failed() {
			s.Fail(s.Pos-1, fmt.Sprintf("field %q is missing", name))
		}
	}
	return false
}

func (obj *Object) has(field int) bool { return obj.seen&(1<<field) != 0 }

// acceptName consumes name if it comes next, quoted and without escapes.
func (s *Scanner) acceptName(name string) bool {
	rest := s.Rest()
	closingQuote := 1 + len(name)
	if closingQuote >= len(rest) || rest[0] != '"' || rest[closingQuote] != '"' {
		return false
	}
	if string(rest[1:closingQuote]) != name {
		return false
	}
	s.Pos += closingQuote + 1
	return true
}

// indexOf returns the index of name in names, or -1.
func indexOf(names []string, name []byte) int {
	return slices.IndexFunc(names, func(known string) bool { return known == string(name) })
}

// ReadEnum reads a string that must be one of names, and returns its index.
// For any other it fails with "unknown <what>", and returns -1.
func (s *Scanner) ReadEnum(what string, names []string) int {
	s.skipSpace()
	start := s.Pos
	name := s.ReadString()
	i := indexOf(names, name)
	if i < 0 {
		s.Fail(start, fmt.Sprintf("unknown %s %s", what, printable.Excerpt(name)))
	}
	return i
}

// OpenVariant reads {"Name":value} up to the value, and returns the index of Name
// as [Scanner.ReadEnum] does. The caller reads the value and the closing brace.
func (s *Scanner) OpenVariant(what string, names []string) int {
	s.Expect('{')
	i := s.ReadEnum(what, names)
	s.Expect(':')
	return i
}
