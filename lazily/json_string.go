package lazily

import (
	"encoding/hex"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// The characters that have a short escape, and the letter of each.
const (
	escapable     = "\"\\\b\t\n\f\r/"
	escapeLetters = `"\btnfr/`
)

// appendString escapes only what JSON requires, as serde_json does.
func appendString(b []byte, s string) []byte {
	b = append(b, '"')
	start := 0
	for i := range len(s) {
		c := s[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b, start = append(b, s[start:i]...), i+1
		if k := strings.IndexByte(escapable, c); k >= 0 {
			b = append(b, '\\', escapeLetters[k])
		} else {
			b = hex.AppendEncode(append(b, `\u00`...), []byte{c})
		}
	}
	return append(append(b, s[start:]...), '"')
}

// string reads a string. The bytes are valid until the next call.
func (d *jsonDecoder) string() []byte {
	if !d.accept('"') {
		d.unexpected("a string")
		return nil
	}
	start, run := d.i, d.i
	d.unescaped = d.unescaped[:0]
	for d.i < len(d.b) {
		switch c := d.b[d.i]; {
		case c == '"':
			s := d.b[run:d.i]
			if run > start {
				d.unescaped = append(d.unescaped, s...)
				s = d.unescaped
			}
			if d.i++; !utf8.Valid(s) {
				d.fail(start, "the string is not UTF-8")
			}
			return s
		case c == '\\':
			d.unescaped = append(d.unescaped, d.b[run:d.i]...)
			d.unescaped = utf8.AppendRune(d.unescaped, d.escape())
			run = d.i
		case c < ' ':
			d.fail(d.i, "a control character in a string must be escaped")
		default:
			d.i++
		}
	}
	d.unexpected(`'"'`)
	return nil
}

// escape reads a backslash and what follows it.
func (d *jsonDecoder) escape() rune {
	start := d.i
	if start+1 < len(d.b) {
		if k := strings.IndexByte(escapeLetters, d.b[start+1]); k >= 0 {
			d.i += 2
			return rune(escapable[k])
		}
	}
	r, ok := d.codeUnit()
	if !ok {
		d.unexpected("a JSON escape")
	}
	if utf16.IsSurrogate(r) {
		low, _ := d.codeUnit()
		if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
			d.fail(start, "the escape is half of a surrogate pair")
		}
	}
	return r
}

// codeUnit reads \uXXXX, if that comes next.
func (d *jsonDecoder) codeUnit() (rune, bool) {
	b := d.b[d.i:]
	if len(b) < 6 || b[0] != '\\' || b[1] != 'u' {
		return 0, false
	}
	var unit [2]byte
	if _, err := hex.Decode(unit[:], b[2:6]); err != nil {
		return 0, false
	}
	d.i += 6
	return rune(unit[0])<<8 | rune(unit[1]), true
}
