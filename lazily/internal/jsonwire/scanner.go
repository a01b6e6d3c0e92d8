// Package jsonwire is the half of lazily's JSON codec that knows no message type:
// tokens, containers, strings and arrays of bytes. It reads as strictly as Rust's
// serde_json does, and writes the same bytes.
package jsonwire

import (
	"bytes"
	"fmt"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/lazily/internal/cursor"
)

const (
	// maxExcerpt is how many bytes of the input a fault quotes.
	maxExcerpt = 24

	byteOrderMark = "\ufeff"
)

// A Scanner reads JSON values from its Cursor. Its methods return no error: a fault
// sticks in the Cursor, and what is read after it means nothing.
type Scanner struct {
	cursor.Cursor
	unescaped []byte // This buffer is reused for each string that has an escape.
}

// NewScanner returns a Scanner at the start of b.
func NewScanner(b []byte) Scanner {
	return Scanner{Cursor: cursor.Cursor{Buf: b}}
}

// Peek skips white space and returns the next byte, or 0 at the end.
func (s *Scanner) Peek() byte {
	for ; s.Pos < len(s.Buf); s.Pos++ {
		if c := s.Buf[s.Pos]; c > ' ' || !isSpace(c) {
			return c
		}
	}
	return 0
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

// skipSpace moves to the next token.
func (s *Scanner) skipSpace() { s.Peek() }

// accept consumes c if it is the next token, and reports whether it did.
func (s *Scanner) accept(c byte) bool {
	if s.Peek() != c {
		return false
	}
	s.Pos++
	return true
}

// acceptWord consumes word if it is the next token, and reports whether it did.
func (s *Scanner) acceptWord(word string) bool {
	if s.Peek() != word[0] || !bytes.HasPrefix(s.Rest(), []byte(word)) {
		return false
	}
	s.Pos += len(word)
	return true
}

// AcceptNull consumes null if it is the next token, and reports whether it did.
func (s *Scanner) AcceptNull() bool { return s.acceptWord("null") }

// Expect consumes c, and fails if that is not the next token.
func (s *Scanner) Expect(c byte) {
	if !s.accept(c) {
		s.unexpected(fmt.Sprintf("'%c'", c))
	}
}

// ExpectEnd fails if anything but white space is left.
func (s *Scanner) ExpectEnd() {
	s.skipSpace()
	if s.Remaining() > 0 {
		s.unexpected("the end of the message")
	}
}

// unexpected fails with a reason that quotes what stands in place of want.
func (s *Scanner) unexpected(want string) {
	rest := s.Rest()
	var found string
	switch {
	case len(rest) == 0:
		found = "the end"
	case bytes.HasPrefix(rest, []byte(byteOrderMark)):
		found = "a byte-order mark"
	default:
		found = printable.Excerpt(rest[:min(len(rest), maxExcerpt)])
	}
	s.Fail(s.Pos, "expected "+want+", found "+found)
}

// more reports whether an array or object that is open has another element. It
// consumes the comma before that element, or else the closing bracket.
func (s *Scanner) more(first bool, closer byte) bool {
	if s.accept(closer) {
		return false
	}
	if first {
		return !s.Failed()
	}
	if !s.accept(',') {
		s.unexpected(fmt.Sprintf("',' or '%c'", closer))
		return false
	}
	return true
}

// ReadBool reads true or false.
func (s *Scanner) ReadBool() bool {
	if s.acceptWord("true") {
		return true
	}
	if !s.acceptWord("false") {
		s.unexpected("true or false")
	}
	return false
}
