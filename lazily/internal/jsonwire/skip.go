package jsonwire

import (
	"fmt"
	"strings"
)

// maxSkipDepth bounds the nesting inside a value that is skipped.
const maxSkipDepth = 128

// Skip checks and discards one value of any type.
func (s *Scanner) Skip() { s.skip(0) }

func (s *Scanner) skip(depth int) {
	c := s.Peek()
	isContainer := c == '[' || c == '{'
	if isContainer && depth == maxSkipDepth {
		s.Fail(s.Pos, fmt.Sprintf("nesting is above the limit of %d", maxSkipDepth))
		return
	}

	switch c {
	case '"':
		s.ReadString()
	case '[':
		s.Pos++
		for first := true; s.more(first, ']'); first = false {
			s.skip(depth + 1)
		}
	case '{':
		s.Pos++
		for first := true; s.more(first, '}'); first = false {
			s.ReadString()
			s.Expect(':')
			s.skip(depth + 1)
		}
	default:
		s.skipWordOrNumber()
	}
}

func (s *Scanner) skipWordOrNumber() {
	for _, word := range [...]string{"null", "true", "false"} {
		if s.acceptWord(word) {
			return
		}
	}
	start := s.Pos
	if !s.skipNumber() {
		s.Pos = start
		s.unexpected("a value")
	}
}

// skipNumber moves past a number, and reports whether it was well formed.
func (s *Scanner) skipNumber() bool {
	s.skipOneOf("-")
	if isZero := s.skipOneOf("0"); !isZero {
		if !s.skipDigits() {
			return false
		}
	}
	if hasFraction := s.skipOneOf("."); hasFraction {
		if !s.skipDigits() {
			return false
		}
	}
	if hasExponent := s.skipOneOf("eE"); hasExponent {
		s.skipOneOf("+-")
		return s.skipDigits()
	}
	return true
}

// skipOneOf moves past the next byte if that is in set, and reports whether it did.
func (s *Scanner) skipOneOf(set string) bool {
	if s.Remaining() == 0 || strings.IndexByte(set, s.Buf[s.Pos]) < 0 {
		return false
	}
	s.Pos++
	return true
}

// skipDigits moves past a run of digits, and reports whether there was one.
func (s *Scanner) skipDigits() bool {
	start := s.Pos
	for s.Pos < len(s.Buf) && isDigit(s.Buf[s.Pos]) {
		s.Pos++
	}
	return s.Pos > start
}
