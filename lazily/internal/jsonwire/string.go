package jsonwire

import (
	"encoding/hex"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// These are the characters that have a short escape and, in the same order, their letters.
const (
	escapable     = "\"\\\b\t\n\f\r/"
	escapeLetters = `"\btnfr/`
)

// AppendString appends s in quotes. It escapes only what JSON requires, as serde_json does.
func AppendString(b []byte, s string) []byte {
	b = append(b, '"')
	copied := 0
	for i := range len(s) {
		c := s[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b = append(b, s[copied:i]...)
		b = appendEscape(b, c)
		copied = i + 1
	}
	b = append(b, s[copied:]...)
	return append(b, '"')
}

func appendEscape(b []byte, c byte) []byte {
	if i := strings.IndexByte(escapable, c); i >= 0 {
		return append(b, '\\', escapeLetters[i])
	}
	b = append(b, `\u00`...)
	return hex.AppendEncode(b, []byte{c})
}

// ReadString reads a string. The bytes are valid until the next string is read.
func (s *Scanner) ReadString() []byte {
	if !s.accept('"') {
		s.unexpected("a string")
		return nil
	}
	start := s.Pos
	afterEscape := start // What precedes this offset has been copied to s.unescaped.
	s.unescaped = s.unescaped[:0]

	for s.Pos < len(s.Buf) {
		switch c := s.Buf[s.Pos]; {
		case c == '"':
			text := s.Buf[afterEscape:s.Pos]
			if afterEscape > start {
				s.unescaped = append(s.unescaped, text...)
				text = s.unescaped
			}
			s.Pos++
			if !utf8.Valid(text) {
				s.Fail(start, "the string is not UTF-8")
			}
			return text
		case c == '\\':
			s.unescaped = append(s.unescaped, s.Buf[afterEscape:s.Pos]...)
			r := s.readEscape()
			s.unescaped = utf8.AppendRune(s.unescaped, r)
			afterEscape = s.Pos
		case c < ' ':
			s.Fail(s.Pos, "a control character in a string must be escaped")
		default:
			s.Pos++
		}
	}
	s.unexpected(`'"'`)
	return nil
}

// readEscape reads a backslash and what follows it.
func (s *Scanner) readEscape() rune {
	start := s.Pos
	if start+1 < len(s.Buf) {
		if i := strings.IndexByte(escapeLetters, s.Buf[start+1]); i >= 0 {
			s.Pos += 2
			return rune(escapable[i])
		}
	}

	first, ok := s.acceptCodeUnit()
	if !ok {
		s.unexpected("a JSON escape")
	}
	if !utf16.IsSurrogate(first) {
		return first
	}

	second, _ := s.acceptCodeUnit()
	r := utf16.DecodeRune(first, second)
	if r == utf8.RuneError {
		s.Fail(start, "the escape is half of a surrogate pair")
	}
	return r
}

// acceptCodeUnit consumes \uXXXX if that comes next, and returns its UTF-16 code unit.
func (s *Scanner) acceptCodeUnit() (rune, bool) {
	const length = len(`\uXXXX`)
	rest := s.Rest()
	if len(rest) < length || rest[0] != '\\' || rest[1] != 'u' {
		return 0, false
	}
	var unit [2]byte
	if _, err := hex.Decode(unit[:], rest[2:length]); err != nil {
		return 0, false
	}
	s.Pos += length
	return rune(unit[0])<<8 | rune(unit[1]), true
}
