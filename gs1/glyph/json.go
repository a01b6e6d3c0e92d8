package glyph

import (
	"math"
	"strconv"
	"strings"
)

// maxSafeInteger is the largest integer below which a float64 holds every one.
const maxSafeInteger = 1<<53 - 1

// ParseJSON reads JSON as other implementations do, so that hashes agree.
//
// Every number is read as a float64, and becomes an int if it is whole and
// within ±(2^53-1). So 1.0 is the int 1, and a larger integer is rounded to a
// float unless [Options.ExactIntegers] is set. Strings stay strings, half a
// surrogate pair becomes U+FFFD, and of repeated keys the last wins.
func ParseJSON(text []byte, opts *Options) (Value, error) {
	return read(text, opts, func(p *parser) (Value, *Error) { return p.alone(p.jsonValue) })
}

// UnmarshalJSON sets v to the result of [ParseJSON], with default options.
func (v *Value) UnmarshalJSON(text []byte) error {
	parsed, err := ParseJSON(text, nil)
	if err == nil {
		*v = parsed
	}
	return err
}

// MarshalJSON returns v as JSON. Bytes become base64, a time its RFC 3339 text,
// a ref "^id", a struct an object without its name, and a sum {"Tag":value}.
//
// The trip through JSON can change a hash, since types are lost on the way.
func (v Value) MarshalJSON() ([]byte, error) {
	var w writer
	w.json(v)
	return w.result(nil)
}

func (p *parser) jsonValue() (Value, *Error) {
	if err := p.count(); err != nil {
		return Value{}, err
	}
	switch c := p.peek(); {
	case c == '"':
		s, err := p.quoted(jsonQuoting)
		return String(s), err
	case c == '[':
		return p.jsonSequence("]", p.jsonItem, p.popList)
	case c == '{':
		return p.jsonSequence("}", p.jsonMember, p.popMap)
	case c == '-' || isDigit(c):
		return p.jsonNumber()
	case p.accept("true"):
		return Bool(true), nil
	case p.accept("false"):
		return Bool(false), nil
	case p.accept("null"):
		return Value{}, nil
	}
	return Value{}, p.expected("a JSON value")
}

func (p *parser) jsonSequence(closing string, element func() *Error, build func(n int) Value) (Value, *Error) {
	if err := p.enter(); err != nil {
		return Value{}, err
	}
	p.pos++
	n := 0
	for p.skipSpace(); !p.accept(closing); p.skipSpace() {
		if n > 0 && !p.accept(",") {
			return Value{}, p.expected("a comma or " + closing)
		}
		p.skipSpace()
		if err := element(); err != nil {
			return Value{}, err
		}
		n++
	}
	p.leave()
	return build(n), nil
}

func (p *parser) jsonItem() *Error {
	v, err := p.jsonValue()
	p.items = append(p.items, v)
	return err
}

func (p *parser) jsonMember() *Error {
	if p.peek() != '"' {
		return p.expected("a key in double quotes")
	}
	text, err := p.quoted(jsonQuoting)
	if err != nil {
		return err
	}
	p.keys = append(p.keys, newKey(text))
	if p.skipSpace(); !p.accept(":") {
		return p.expected("a colon after the key")
	}
	p.skipSpace()
	return p.jsonItem()
}

func (p *parser) jsonNumber() (Value, *Error) {
	text, integer, err := p.numeral()
	if err != nil {
		return Value{}, err
	}
	if digits := strings.TrimPrefix(text, "-"); len(digits) > 1 && digits[0] == '0' && isDigit(digits[1]) {
		return Value{}, errorf("a JSON number cannot have a leading zero").at(p.pos - len(text))
	}
	if integer && p.ExactIntegers {
		return p.parseInt(text)
	}
	v, err := p.parseFloat(text)
	if err != nil {
		return v, err
	}
	x := v.Float()
	if x == math.Trunc(x) && math.Abs(x) <= maxSafeInteger {
		return Int(int64(x)), nil
	}
	if integer && p.OnRound != nil && strconv.FormatFloat(x, 'f', -1, 64) != text {
		p.OnRound(text)
	}
	return v, nil
}

func (w *writer) json(v Value) {
	switch v.kind {
	case KindNull:
		w.raw("null")
	case KindBool:
		w.buf = strconv.AppendBool(w.buf, v.Bool())
	case KindInt:
		w.int(v.num)
	case KindFloat:
		w.jsonFloat(v.Float())
	case KindString:
		w.quote(v.text)
	case KindBytes:
		w.base64(v.text)
	case KindTime:
		w.byte('"')
		w.time(v.Time())
		w.byte('"')
	case KindRef:
		w.quote("^" + v.text)
	case KindList:
		w.jsonContainer('[', v.box, ']')
	case KindMap, KindStruct, KindSum:
		w.jsonContainer('{', v.box, '}')
	}
}

// jsonFloat gives a large float an exponent, so that it is not taken for an exact integer.
func (w *writer) jsonFloat(x float64) {
	w.fail(checkFloat(x))
	if size := math.Abs(x); 1 <= size && size <= maxSafeInteger {
		w.buf = strconv.AppendFloat(w.buf, x, 'f', -1, 64)
	} else {
		w.buf = appendFloat(w.buf, x)
	}
}

func (w *writer) jsonContainer(opening byte, c *container, closing byte) {
	w.byte(opening)
	for i, item := range c.items {
		if i > 0 {
			w.byte(',')
		}
		if opening == '{' {
			w.quote(c.keys[i].text)
			w.byte(':')
		}
		w.json(item)
	}
	w.byte(closing)
}
