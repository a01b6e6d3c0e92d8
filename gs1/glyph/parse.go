package glyph

import (
	"encoding/base64"
	"math"
	"regexp"
	"strings"
	"time"
)

// Parse reads one value, in the canonical form, the wire form, or any spelling
// of the GS1 specification and other implementations that needs no schema.
// It repairs nothing: a fault is an [*Error] with its line and column.
func Parse(text []byte, opts *Options) (Value, error) { return read(text, opts, (*parser).document) }

// UnmarshalText sets v to the result of [Parse].
func (v *Value) UnmarshalText(text []byte) error {
	parsed, err := Parse(text, nil)
	if err == nil {
		*v = parsed
	}
	return err
}

func (p *parser) document() (Value, *Error) { return p.alone(p.value) }

func (p *parser) value() (Value, *Error) {
	if err := p.count(); err != nil {
		return Value{}, err
	}
	switch c := p.peek(); {
	case c == '"':
		s, err := p.quoted(glyphQuoting)
		return String(s), err
	case c == '[':
		n, err := p.sequence(']', p.item)
		if err != nil {
			return Value{}, err
		}
		return p.popList(n), nil
	case c == '{':
		return p.entries('}', p.entry)
	case c == '^':
		return p.ref()
	case c == '@' && p.startsWith("@tab"):
		return p.table()
	case c == '@' && p.startsWith("@schema"):
		return Value{}, p.needsSchema()
	case c == '-' && p.accept("-Inf"):
		return Float(math.Inf(-1)), nil
	case c == '-' || isDigit(c):
		if rest := p.rest(); len(rest) > 4 && rest[4] == '-' && strings.Trim(rest[:4], "0123456789") == "" {
			return p.time()
		}
		return p.number()
	case p.accept(nullSign):
		return Value{}, nil
	}
	word := p.word()
	if word == "" {
		return Value{}, p.expected("a value")
	}
	return p.afterWord(word)
}

func (p *parser) word() string { return p.keep(p.take(wordLen(p.rest()))) }

// afterWord reads what a word begins, which may be the word alone.
func (p *parser) afterWord(word string) (Value, *Error) {
	switch c := p.peek(); {
	case c == '{':
		v, err := p.entries('}', p.entry)
		return v.named(word), err
	case c == '@' && p.startsWith("@("):
		p.pos++
		v, err := p.entries(')', p.pair)
		return v.named(word), err
	case c == '@' && p.startsWith("@{"):
		return Value{}, p.needsSchema()
	case c == '(':
		return p.sum(word)
	case c == '"' && word == "b64":
		return p.bytes()
	}
	switch word {
	case "_", "null", "nil", "none":
		return Value{}, nil
	case "t", "true":
		return Bool(true), nil
	case "f", "false":
		return Bool(false), nil
	case "NaN":
		return Float(math.NaN()), nil
	case "Inf":
		return Float(math.Inf(1)), nil
	}
	return String(word), nil
}

// sequence reads elements from an opening bracket to the closing one, and counts them.
func (p *parser) sequence(closing byte, element func() *Error) (n int, _ *Error) {
	if err := p.enter(); err != nil {
		return 0, err
	}
	open := p.pos
	for p.pos++; ; n++ {
		separated := p.skipSeparators()
		switch {
		case p.atEnd():
			return 0, errorf("this %c is never closed", p.src[open]).at(open)
		case p.peek() == closing:
			p.pos++
			p.leave()
			return n, nil
		case n > 0 && !separated:
			return 0, p.expected("a space, a comma or " + string(closing))
		}
		if err := element(); err != nil {
			return 0, err
		}
	}
}

func (p *parser) skipSeparators() bool {
	start := p.pos
	for c := p.peek(); isSpace(c) || c == ','; c = p.peek() {
		p.pos++
	}
	return p.pos > start
}

func (p *parser) item() *Error {
	v, err := p.value()
	p.items = append(p.items, v)
	return err
}

func (p *parser) entries(closing byte, entry func() *Error) (Value, *Error) {
	n, err := p.sequence(closing, entry)
	if err != nil {
		return Value{}, err
	}
	return p.popMap(n), nil
}

func (p *parser) key() (err *Error) {
	var text string
	switch p.peek() {
	case '"':
		text, err = p.quoted(glyphQuoting)
	case '#':
		err = p.needsSchema()
	default:
		if text = p.word(); text == "" {
			err = p.expected("a key, which is a word or a quoted string")
		}
	}
	p.keys = append(p.keys, newKey(text))
	return err
}

func (p *parser) entry() *Error {
	if err := p.key(); err != nil {
		return err
	}
	if p.skipSpace(); !p.accept("=") && !p.accept(":") {
		return p.expected("= or : after the key")
	}
	p.skipSpace()
	return p.item()
}

// pair reads an entry of Name@(key value ...), the specification's spelling of a struct.
func (p *parser) pair() *Error {
	word := p.word()
	if word == "" {
		return p.expected("a word as the key (values by position need a schema)")
	}
	p.keys = append(p.keys, newKey(word))
	if !p.skipSeparators() {
		return p.expected("a space and the value of " + excerpt(word))
	}
	return p.item()
}

func (p *parser) sum(tag string) (v Value, err *Error) {
	if err := p.enter(); err != nil {
		return v, err
	}
	p.pos++
	if p.skipSpace(); p.peek() != ')' {
		if v, err = p.value(); err != nil {
			return v, err
		}
	}
	if p.skipSpace(); !p.accept(")") {
		return v, p.expected(") after the one value of a sum")
	}
	p.leave()
	return Sum(tag, v), nil
}

func (p *parser) number() (Value, *Error) {
	text, integer, err := p.numeral()
	switch {
	case err != nil:
		return Value{}, err
	case integer:
		return p.parseInt(text)
	}
	return p.parseFloat(text)
}

// timeShape is stricter than time.Parse, which takes short hours, commas and any fraction.
var timeShape = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]([01]\d|2[0-3]):[0-5]\d)`)

func (p *parser) time() (Value, *Error) {
	text := timeShape.FindString(p.rest())
	if text == "" {
		return Value{}, p.expected("a time such as 2025-06-20T10:30:00Z")
	}
	t, err := time.Parse(time.RFC3339Nano, text)
	if err != nil || checkTime(t) != nil {
		return Value{}, p.errorf("%s is not a possible time", text)
	}
	p.pos += len(text)
	return Time(t), nil
}

func (p *parser) bytes() (Value, *Error) {
	open := p.pos
	p.pos++
	text := p.takeUntil("\"\r\n")
	if !p.accept(`"`) {
		return Value{}, p.expected("a quote after the base64")
	}
	b, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return Value{}, errorf("%s is not padded base64", excerpt(text)).at(open)
	}
	return Bytes(b), nil
}

func (p *parser) ref() (Value, *Error) {
	if p.pos++; p.peek() == '"' {
		id, err := p.quoted(glyphQuoting)
		return Ref(id), err
	}
	id := p.take(nameLen(p.rest(), "-./:"))
	if id == "" {
		return Value{}, p.expected("an identifier after ^")
	}
	return Ref(p.keep(id)), nil
}

func (p *parser) needsSchema() *Error {
	return p.errorf("%s needs a schema, which is not supported", excerpt(p.rest()))
}
