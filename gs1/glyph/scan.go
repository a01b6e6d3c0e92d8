package glyph

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/printable"
)

// A parser is a position in text, with what the grammars of GLYPH, JSON and
// patches have in common.
type parser struct {
	Options
	src                string
	pos                int
	depth              int
	values, tableBytes int // so far
	// copyText keeps strings from pointing into src. A state would otherwise
	// hold on to every patch that left a string in it.
	copyText bool

	// The open containers gather their contents here, so that each is allocated once.
	keys  []key
	items []Value
}

// read runs a grammar over the whole of text.
func read[T any](text []byte, opts *Options, grammar func(*parser) (T, *Error)) (result T, _ error) {
	p := &parser{Options: opts.withDefaults(), src: string(text)}
	whole := p.src
	if err := p.checkEncoding(); err != nil {
		return result, err.in(whole)
	}
	parsed, err := grammar(p)
	if err != nil {
		return result, err.in(whole)
	}
	return parsed, nil
}

func (p *parser) checkEncoding() *Error {
	if p.startsWith("\ufeff") {
		return p.errorf("the text starts with a byte-order mark")
	}
	if utf8.ValidString(p.src) {
		return nil
	}
	for {
		r, size := utf8.DecodeRuneInString(p.rest())
		if r == utf8.RuneError && size == 1 {
			return p.errorf("byte 0x%02x is not UTF-8", p.peek())
		}
		p.pos += size
	}
}

// alone reads one value that has only whitespace around it.
func (p *parser) alone(value func() (Value, *Error)) (Value, *Error) {
	p.skipSpace()
	v, err := value()
	if err != nil {
		return v, err
	}
	if p.skipSpace(); !p.atEnd() {
		return v, p.expected("nothing after the value")
	}
	return v, nil
}

func (p *parser) rest() string { return p.src[p.pos:] }

func (p *parser) atEnd() bool { return p.pos == len(p.src) }

// peek returns the next byte, or 0 at the end.
func (p *parser) peek() byte {
	if p.pos < len(p.src) {
		return p.src[p.pos]
	}
	return 0
}

func (p *parser) startsWith(s string) bool { return strings.HasPrefix(p.rest(), s) }

func (p *parser) accept(s string) bool {
	ok := p.startsWith(s)
	if ok {
		p.pos += len(s)
	}
	return ok
}

// take consumes n bytes and returns them.
func (p *parser) take(n int) string {
	p.pos += n
	return p.src[p.pos-n : p.pos]
}

// takeUntil consumes and returns the text before any of the bytes in stop.
func (p *parser) takeUntil(stop string) string {
	n := strings.IndexAny(p.rest(), stop)
	if n < 0 {
		n = len(p.rest())
	}
	return p.take(n)
}

// keep returns s for storing in a value.
func (p *parser) keep(s string) string {
	if p.copyText {
		return strings.Clone(s)
	}
	return s
}

// skipSpace reports whether there was any.
func (p *parser) skipSpace() bool {
	start := p.pos
	for isSpace(p.peek()) {
		p.pos++
	}
	return p.pos > start
}

func (p *parser) digits() string {
	start := p.pos
	for isDigit(p.peek()) {
		p.pos++
	}
	return p.src[start:p.pos]
}

// natural reads a count or an index.
func (p *parser) natural(what string) (int, *Error) {
	start, digits := p.pos, p.digits()
	if digits == "" {
		return 0, p.expected(what)
	}
	n, err := strconv.Atoi(digits)
	if err != nil {
		return 0, errorf("%s is too large for %s", excerpt(digits), what).at(start)
	}
	return n, nil
}

// numeral reads -?D+(.D+)?([eE][+-]?D+)?, and reports whether it is only the first part.
func (p *parser) numeral() (text string, integer bool, _ *Error) {
	start := p.pos
	p.accept("-")
	ok, integerEnd := p.digits() != "", p.pos
	if ok && p.accept(".") {
		ok = p.digits() != ""
	}
	if ok && p.peek()|0x20 == 'e' {
		p.pos++
		_ = p.accept("+") || p.accept("-")
		ok = p.digits() != ""
	}
	if !ok {
		return "", false, p.expected("a digit")
	}
	return p.src[start:p.pos], p.pos == integerEnd, nil
}

// parseInt and parseFloat convert the numeral that was just read.
func (p *parser) parseInt(text string) (Value, *Error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return Value{}, errorf("the integer %s does not fit 64 bits", excerpt(text)).at(p.pos - len(text))
	}
	return Int(n), nil
}

func (p *parser) parseFloat(text string) (Value, *Error) {
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return Value{}, errorf("the number %s is too large for a float", excerpt(text)).at(p.pos - len(text))
	}
	return Float(x), nil
}

// A quoting is how a language reads a string.
type quoting struct {
	letters, meanings string // of the escapes other than \u
	json              bool   // refuse raw control characters, and mend lone surrogates
}

var (
	glyphQuoting = &quoting{letters: `"\nrt`, meanings: "\"\\\n\r\t"}
	jsonQuoting  = &quoting{letters: `"\nrt/bf`, meanings: "\"\\\n\r\t/\b\f", json: true}
)

// quoted reads a string from its opening quote.
func (p *parser) quoted(q *quoting) (string, *Error) {
	open := p.pos
	p.pos++
	var unescaped []byte
	for start := p.pos; !p.atEnd(); {
		switch c := p.src[p.pos]; {
		case c == '"':
			tail := p.src[start:p.pos]
			if p.pos++; unescaped == nil {
				return p.keep(tail), nil
			}
			return string(append(unescaped, tail...)), nil
		case c == '\\':
			unescaped = append(unescaped, p.src[start:p.pos]...)
			r, err := p.escape(q)
			if err != nil {
				return "", err
			}
			unescaped, start = utf8.AppendRune(unescaped, r), p.pos
		case c < ' ' && q.json:
			return "", p.errorf("a JSON string cannot hold a raw %q", c)
		default:
			p.pos++
		}
	}
	return "", errorf("the string is never closed").at(open)
}

func (p *parser) escape(q *quoting) (rune, *Error) {
	start := p.pos
	r, ok := p.codeUnit()
	if !ok {
		p.pos++
		if i := strings.IndexByte(q.letters, p.peek()); i >= 0 {
			p.pos++
			return rune(q.meanings[i]), nil
		}
		return 0, p.expected("u and four hex digits, or one of " + q.letters + ", after a backslash")
	}
	if !utf16.IsSurrogate(r) {
		return r, nil
	}
	afterFirst := p.pos
	second, _ := p.codeUnit()
	if r = utf16.DecodeRune(r, second); r == utf8.RuneError {
		if p.pos = afterFirst; !q.json {
			return 0, errorf("%s is half of a surrogate pair", p.src[start:afterFirst]).at(start)
		}
	}
	return r, nil
}

// codeUnit reads \uXXXX, if that is next.
func (p *parser) codeUnit() (rune, bool) {
	const size = len(`\uXXXX`)
	if !p.startsWith(`\u`) || len(p.rest()) < size {
		return 0, false
	}
	n, err := strconv.ParseUint(p.rest()[2:size], 16, 16)
	if err == nil {
		p.pos += size
	}
	return rune(n), err == nil
}

// count admits one more value.
func (p *parser) count() *Error {
	if p.values++; p.values > p.MaxValues {
		return p.errorf("the text has more than %d values (Options.MaxValues)", p.MaxValues)
	}
	return nil
}

// enter opens a container, and leave closes it.
func (p *parser) enter() *Error {
	if p.depth++; p.depth > p.MaxDepth {
		return tooDeep(p.MaxDepth).at(p.pos)
	}
	return nil
}

func (p *parser) leave() { p.depth-- }

// popList and popMap make a value of the last n items gathered.
func (p *parser) popList(n int) Value { return listOf(pop(&p.items, n)) }

func (p *parser) popMap(n int) Value { return mapOf(pop(&p.keys, n), pop(&p.items, n)) }

func pop[T any](stack *[]T, n int) []T {
	below := len(*stack) - n
	top := slices.Clone((*stack)[below:])
	if *stack = (*stack)[:below]; n == 0 {
		return nil // an empty clone would keep the whole stack alive
	}
	return top
}

func (p *parser) errorf(format string, args ...any) *Error { return errorf(format, args...).at(p.pos) }

func (p *parser) expected(what string) *Error {
	if p.atEnd() {
		return p.errorf("expected %s, but the text ends", what)
	}
	line, _, _ := strings.Cut(p.rest(), "\n")
	if line == "" {
		return p.errorf("expected %s, but the line ends", what)
	}
	return p.errorf("expected %s, found %s", what, excerpt(line))
}

func excerpt(s string) string { return printable.Excerpt([]byte(s[:min(len(s), 64)])) }
