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
func Parse(text []byte, opts *Options) (Value, error) {
	return parseWith(text, opts, (*parser).document)
}

// UnmarshalText sets v to the result of [Parse].
func (v *Value) UnmarshalText(text []byte) error {
	parsed, err := Parse(text, nil)
	if err != nil {
		return err
	}
	*v = parsed
	return nil
}

// document reads the rest of the text as one value.
func (p *parser) document() (Value, *Error) {
	return p.soleValue(p.value)
}

// value reads a value of any kind.
func (p *parser) value() (Value, *Error) {
	if err := p.countValue(); err != nil {
		return Value{}, err
	}

	// A case tests the first byte before a longer prefix, so that most values skip the prefix.
	switch c := p.peek(); {
	case c == '"':
		s, err := p.quoted(glyphStrings)
		return String(s), err
	case c == '[':
		n, err := p.sequence(']', p.pushItem)
		if err != nil {
			return Value{}, err
		}
		return p.popList(n), nil
	case c == '{':
		return p.entries('}', p.pushEntry)
	case c == '^':
		return p.ref()
	case c == '@' && p.startsWith("@tab"):
		return p.table()
	case c == '@' && p.startsWith("@schema"):
		return Value{}, p.needsSchema()
	case c == '-' && p.startsWith("-Inf"):
		p.pos += len("-Inf")
		return Float(math.Inf(-1)), nil
	case c == '-' || isDigit(c):
		if startsWithYear(p.rest()) {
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

// word reads a word, or returns "" if none comes next. The word points into the text.
func (p *parser) word() string {
	return p.take(wordLen(p.rest()))
}

// afterWord reads the rest of a value that began with a word: a struct, a sum
// or bytes. If none of those follows, the word is the whole value.
func (p *parser) afterWord(word string) (Value, *Error) {
	switch c := p.peek(); {
	case c == '{':
		fields, err := p.entries('}', p.pushEntry)
		return fields.asStruct(p.retain(word)), err
	case c == '@' && p.startsWith("@("):
		p.pos += len("@")
		fields, err := p.entries(')', p.pushPair)
		return fields.asStruct(p.retain(word)), err
	case c == '@' && p.startsWith("@{"):
		return Value{}, p.needsSchema()
	case c == '(':
		return p.sum(p.retain(word))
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
	return String(p.retain(word)), nil
}

// sequence reads from an opening bracket to the closing one. It calls
// pushElement for each element between them, and returns how many there were.
func (p *parser) sequence(closing byte, pushElement func() *Error) (int, *Error) {
	if err := p.enter(); err != nil {
		return 0, err
	}
	open := p.pos
	p.pos++

	for n := 0; ; n++ {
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
		if err := pushElement(); err != nil {
			return 0, err
		}
	}
}

// skipSeparators consumes whitespace and commas, and reports whether there were any.
func (p *parser) skipSeparators() bool {
	start := p.pos
	for c := p.peek(); isSpace(c) || c == ','; c = p.peek() {
		p.pos++
	}
	return p.pos > start
}

// entries reads a map from its opening bracket, with pushEntry for each entry.
func (p *parser) entries(closing byte, pushEntry func() *Error) (Value, *Error) {
	n, err := p.sequence(closing, pushEntry)
	if err != nil {
		return Value{}, err
	}
	return p.popMap(n), nil
}

// pushItem reads a value onto the stack of items.
func (p *parser) pushItem() *Error {
	v, err := p.value()
	if err != nil {
		return err
	}
	p.items.push(v)
	return nil
}

// pushKey reads a word or a quoted string onto the stack of keys.
func (p *parser) pushKey() *Error {
	var text string
	switch p.peek() {
	case '"':
		var err *Error
		text, _, err = p.quotedInPlace(glyphStrings)
		if err != nil {
			return err
		}
	case '#':
		return p.needsSchema()
	default:
		text = p.word()
		if text == "" {
			return p.expected("a key, which is a word or a quoted string")
		}
	}
	p.keys.push(text)
	return nil
}

// pushEntry reads key=value or key:value onto the stacks.
func (p *parser) pushEntry() *Error {
	if err := p.pushKey(); err != nil {
		return err
	}

	p.skipSpace()
	if c := p.peek(); c != '=' && c != ':' {
		return p.expected("= or : after the key")
	}
	p.pos++

	p.skipSpace()
	return p.pushItem()
}

// pushPair is pushEntry for Name@(key value ...), the specification's spelling of a struct.
func (p *parser) pushPair() *Error {
	word := p.word()
	if word == "" {
		return p.expected("a word as the key (values by position need a schema)")
	}
	p.keys.push(word)

	if !p.skipSeparators() {
		return p.expected("a space and the value of " + excerpt(word))
	}
	return p.pushItem()
}

// sum reads the parentheses after a tag. Empty ones hold null.
func (p *parser) sum(tag string) (Value, *Error) {
	if err := p.enter(); err != nil {
		return Value{}, err
	}
	p.pos += len("(")
	p.skipSpace()

	var v Value
	if p.peek() != ')' {
		var err *Error
		v, err = p.value()
		if err != nil {
			return Value{}, err
		}
	}

	p.skipSpace()
	if !p.accept(")") {
		return Value{}, p.expected(") after the one value of a sum")
	}
	p.leave()
	return Sum(tag, v), nil
}

// number reads an int or a float.
func (p *parser) number() (Value, *Error) {
	text, isInteger, err := p.numeral()
	if err != nil {
		return Value{}, err
	}
	if isInteger {
		return p.intValue(text)
	}
	return p.floatValue(text)
}

// startsWithYear reports whether s starts with four digits and a dash, which
// tells a time from a number.
func startsWithYear(s string) bool {
	const yearLen = 4
	return len(s) > yearLen && s[yearLen] == '-' && strings.Trim(s[:yearLen], "0123456789") == ""
}

// timePattern is stricter than time.Parse, which takes short hours, commas and any fraction.
var timePattern = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]([01]\d|2[0-3]):[0-5]\d)`)

// time reads a time in the form of RFC 3339.
func (p *parser) time() (Value, *Error) {
	text := timePattern.FindString(p.rest())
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

// bytes reads the quoted base64 that follows the word b64.
func (p *parser) bytes() (Value, *Error) {
	open := p.pos
	p.pos++
	// The decoder would skip line breaks, so they have to end the text here.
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

// ref reads ^id or ^"id".
func (p *parser) ref() (Value, *Error) {
	p.pos += len("^")
	if p.peek() == '"' {
		id, err := p.quoted(glyphStrings)
		return Ref(id), err
	}

	id := p.take(nameLen(p.rest(), refPunctuation))
	if id == "" {
		return Value{}, p.expected("an identifier after ^")
	}
	return Ref(p.retain(id)), nil
}

// needsSchema returns the error for a form, starting at the position, that only a schema explains.
func (p *parser) needsSchema() *Error {
	return p.errorf("%s needs a schema, which is not supported", excerpt(p.rest()))
}
