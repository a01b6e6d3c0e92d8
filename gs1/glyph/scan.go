package glyph

import (
	"strings"
	"unicode/utf8"
)

// A parser is a position in text, with what the grammars of GLYPH, JSON and
// patches have in common.
//
// The methods that read something start at the position and move past what
// they read. After an error, the position and the stacks are of no use.
type parser struct {
	opts    Options
	textLen int // the length of the whole text

	// src is the text up to the end of the line or cell that is being read.
	src       string
	pos       int
	cellDepth int // how many table cells enclose the position

	// These counts are held against the limits in opts.
	depth      int
	values     int
	tableBytes int

	// The open containers gather their contents on these stacks, so that each
	// container is allocated once, at its final size.
	keys  stack[string]
	items stack[Value]

	block     strings.Builder // where retain packs short strings
	unescaped []byte          // where quoted gathers a string that has escapes
	shapes    *shapeCache

	// inMarshaler is set for JSON that a Go value gave to ValueOf. Its numbers may
	// not be rounded, and its strings are mended afterwards.
	inMarshaler bool
}

// A parser's stacks start with room for a value in each bytesPerValue of text, up to maxFirstCap.
const (
	bytesPerValue = 8
	maxFirstCap   = 8
)

// parseWith runs a grammar over the whole of text, and gives any error its line and column.
func parseWith[T any](text []byte, opts *Options, grammar func(*parser) (T, *Error)) (T, error) {
	var zero T
	src := string(text)
	p := &parser{opts: opts.withDefaults(), src: src, textLen: len(src)}
	p.keys.firstCap = min(len(src)/bytesPerValue, maxFirstCap)
	p.items.firstCap = p.keys.firstCap
	if err := p.checkEncoding(); err != nil {
		return zero, err.locate(src)
	}
	parsed, err := grammar(p)
	if err != nil {
		return zero, err.locate(src)
	}
	return parsed, nil
}

// checkEncoding refuses text that is not UTF-8, or that has a byte-order mark.
func (p *parser) checkEncoding() *Error {
	if p.startsWith("\ufeff") {
		return p.errorf("the text starts with a byte-order mark")
	}
	if utf8.ValidString(p.src) {
		return nil
	}

	// The error has to say where the first invalid byte is.
	for {
		r, size := utf8.DecodeRuneInString(p.rest())
		if r == utf8.RuneError && size == 1 {
			return p.errorf("byte 0x%02x is not UTF-8", p.peek())
		}
		p.pos += size
	}
}

// soleValue reads one value that has only whitespace around it.
func (p *parser) soleValue(readValue func() (Value, *Error)) (Value, *Error) {
	p.skipSpace()
	v, err := readValue()
	if err != nil {
		return Value{}, err
	}
	p.skipSpace()
	if !p.atEnd() {
		return Value{}, p.expected("nothing after the value")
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

func (p *parser) startsWith(s string) bool {
	return strings.HasPrefix(p.rest(), s)
}

// accept consumes s if it comes next, and reports whether it did.
func (p *parser) accept(s string) bool {
	ok := p.startsWith(s)
	if ok {
		p.pos += len(s)
	}
	return ok
}

// take consumes n bytes and returns them.
func (p *parser) take(n int) string {
	start := p.pos
	p.pos += n
	return p.src[start:p.pos]
}

// takeUntil consumes and returns the text before any of the bytes in stop.
func (p *parser) takeUntil(stop string) string {
	n := strings.IndexAny(p.rest(), stop)
	if n < 0 {
		n = len(p.rest())
	}
	return p.take(n)
}

// skipSpace consumes whitespace, and reports whether there was any.
func (p *parser) skipSpace() bool {
	start := p.pos
	for isSpace(p.peek()) {
		p.pos++
	}
	return p.pos > start
}

// countValue counts one more value against Options.MaxValues.
func (p *parser) countValue() *Error {
	p.values++
	if p.values > p.opts.MaxValues {
		return overLimit(optionMaxValues, "the text has more than %d values", p.opts.MaxValues).at(p.pos)
	}
	return nil
}

// enter counts one more open container against Options.MaxDepth.
func (p *parser) enter() *Error {
	p.depth++
	if p.depth > p.opts.MaxDepth {
		return tooDeep(p.opts.MaxDepth).at(p.pos)
	}
	return nil
}

// leave undoes enter, at the end of the container.
func (p *parser) leave() {
	p.depth--
}

// popList makes a list of the top n items.
func (p *parser) popList(n int) Value {
	return listOf(p.items.pop(n))
}

// popMap makes a map of the top n keys and items.
func (p *parser) popMap(n int) Value {
	s := p.popShape(n)
	return sortedMapOf(s.keys, p.items.popInOrder(n, s.order))
}

// errorf returns an error at the parser's position.
func (p *parser) errorf(format string, args ...any) *Error {
	return errorf(format, args...).at(p.pos)
}

// expected returns an error that says what should come next, and what does.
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
