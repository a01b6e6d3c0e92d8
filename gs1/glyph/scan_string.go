package glyph

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// A stringSyntax holds the rules in which the quoted strings of GLYPH and JSON differ.
type stringSyntax struct {
	// escapeLetters are the bytes other than u that may follow a backslash.
	// Each stands for the byte of escapeValues that has the same index.
	escapeLetters string
	escapeValues  string
	// refuseControls makes an error of a control character that is not escaped.
	refuseControls bool
	// replaceSurrogates reads half of a surrogate pair as U+FFFD, and not as an error.
	replaceSurrogates bool
}

var (
	glyphStrings = &stringSyntax{
		escapeLetters: `"\nrt`,
		escapeValues:  "\"\\\n\r\t",
	}
	jsonStrings = &stringSyntax{
		escapeLetters:     `"\nrt/bf`,
		escapeValues:      "\"\\\n\r\t/\b\f",
		refuseControls:    true,
		replaceSurrogates: true,
	}
)

// quoted reads a string from its opening quote, and returns its content, for a value to store.
func (p *parser) quoted(syntax *stringSyntax) (string, *Error) {
	s, inText, err := p.quotedInPlace(syntax)
	if inText {
		s = p.retain(s)
	}
	return s, err
}

// quotedInPlace is like quoted, but returns a part of the text if there are no escapes, and reports that.
func (p *parser) quotedInPlace(syntax *stringSyntax) (s string, inText bool, err *Error) {
	open := p.pos
	p.pos++

	// The content so far is unescaped, followed by src[start:pos].
	var unescaped []byte
	start := p.pos
	for !p.atEnd() {
		switch c := p.src[p.pos]; {
		case c == '"':
			tail := p.src[start:p.pos]
			p.pos++
			if unescaped == nil {
				return tail, true, nil
			}
			return string(append(unescaped, tail...)), false, nil
		case c == '\\':
			if unescaped == nil {
				p.unescaped = slices.Grow(p.unescaped, quotedLen(p.src[start:]))
				unescaped = p.unescaped
			}
			unescaped = append(unescaped, p.src[start:p.pos]...)
			r, err := p.escape(syntax)
			if err != nil {
				return "", false, err
			}
			unescaped = utf8.AppendRune(unescaped, r)
			start = p.pos
		case c < ' ' && syntax.refuseControls:
			return "", false, p.errorf("a JSON string cannot hold a raw %q", c)
		default:
			p.pos++
		}
	}
	return "", false, errorf("the string is never closed").at(open)
}

// quotedLen returns the distance to the first quote that is not escaped, or to the end of s.
func quotedLen(s string) int {
	for i := 0; ; i++ {
		n := strings.IndexByte(s[i:], '"')
		if n < 0 {
			return len(s)
		}
		i += n
		if trailingBackslashes(s[:i])%2 == 0 {
			return i
		}
	}
}

func trailingBackslashes(s string) int {
	return len(s) - len(strings.TrimRight(s, `\`))
}

// escape reads an escape from its backslash. A surrogate pair counts as one escape.
func (p *parser) escape(syntax *stringSyntax) (rune, *Error) {
	if p.cellDepth > 0 {
		if p.acceptPipe() {
			return '|', nil
		}
		if startsWithPipe(p.rest()[1:], p.cellDepth) {
			// One backslash is left once the cells have taken theirs.
			p.pos++
			return 0, p.badEscape(syntax)
		}
	}

	start := p.pos
	first, ok := p.codeUnit()
	if !ok {
		return p.letterEscape(syntax)
	}
	if !utf16.IsSurrogate(first) {
		return first, nil
	}

	afterFirst := p.pos
	second, _ := p.codeUnit() // If there is none, DecodeRune refuses the zero.
	if r := utf16.DecodeRune(first, second); r != utf8.RuneError {
		return r, nil
	}
	if !syntax.replaceSurrogates {
		return 0, errorf("%s is half of a surrogate pair", p.src[start:afterFirst]).at(start)
	}
	p.pos = afterFirst
	return utf8.RuneError, nil
}

// letterEscape reads a backslash and one letter, such as \n.
func (p *parser) letterEscape(syntax *stringSyntax) (rune, *Error) {
	p.pos++
	i := strings.IndexByte(syntax.escapeLetters, p.peek())
	if i < 0 {
		return 0, p.badEscape(syntax)
	}
	p.pos++
	return rune(syntax.escapeValues[i]), nil
}

func (p *parser) badEscape(syntax *stringSyntax) *Error {
	return p.expected("u and four hex digits, or one of " + syntax.escapeLetters + ", after a backslash")
}

// codeUnit reads \uXXXX if that comes next, and reports whether it did.
func (p *parser) codeUnit() (rune, bool) {
	const size = len(`\uXXXX`)
	if !p.startsWith(`\u`) || len(p.rest()) < size {
		return 0, false
	}
	hexDigits := p.rest()[len(`\u`):size]
	n, err := strconv.ParseUint(hexDigits, 16, 16)
	if err != nil {
		return 0, false
	}
	p.pos += size
	return rune(n), true
}
