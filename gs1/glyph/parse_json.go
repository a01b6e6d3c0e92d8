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
	return parseWith(text, opts, (*parser).jsonDocument)
}

// UnmarshalJSON sets v to the result of [ParseJSON], with default options.
func (v *Value) UnmarshalJSON(text []byte) error {
	parsed, err := ParseJSON(text, nil)
	if err != nil {
		return err
	}
	*v = parsed
	return nil
}

// jsonDocument reads the rest of the text as one JSON value.
func (p *parser) jsonDocument() (Value, *Error) {
	return p.soleValue(p.jsonValue)
}

// jsonValue reads a JSON value of any kind.
func (p *parser) jsonValue() (Value, *Error) {
	if err := p.countValue(); err != nil {
		return Value{}, err
	}

	switch c := p.peek(); {
	case c == '"':
		s, err := p.quoted(jsonStrings)
		return String(s), err
	case c == '[':
		n, err := p.jsonSequence("]", p.pushJSONItem)
		if err != nil {
			return Value{}, err
		}
		return p.popList(n), nil
	case c == '{':
		n, err := p.jsonSequence("}", p.pushJSONMember)
		if err != nil {
			return Value{}, err
		}
		return p.popMap(n), nil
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

// jsonSequence is sequence for JSON, which has exactly one comma between elements.
func (p *parser) jsonSequence(closing string, pushElement func() *Error) (int, *Error) {
	if err := p.enter(); err != nil {
		return 0, err
	}
	p.pos++

	for n := 0; ; n++ {
		p.skipSpace()
		if p.accept(closing) {
			p.leave()
			return n, nil
		}
		if n > 0 {
			if !p.accept(",") {
				return 0, p.expected("a comma or " + closing)
			}
			p.skipSpace()
		}
		if err := pushElement(); err != nil {
			return 0, err
		}
	}
}

// pushJSONItem reads a JSON value onto the stack of items.
func (p *parser) pushJSONItem() *Error {
	v, err := p.jsonValue()
	if err != nil {
		return err
	}
	p.items.push(v)
	return nil
}

// pushJSONMember reads "key":value onto the stacks.
func (p *parser) pushJSONMember() *Error {
	if p.peek() != '"' {
		return p.expected("a key in double quotes")
	}
	text, _, err := p.quotedInPlace(jsonStrings)
	if err != nil {
		return err
	}
	p.keys.push(text)

	p.skipSpace()
	if !p.accept(":") {
		return p.expected("a colon after the key")
	}
	p.skipSpace()
	return p.pushJSONItem()
}

// jsonNumber reads a number, and makes an int or a float of it as ParseJSON describes.
func (p *parser) jsonNumber() (Value, *Error) {
	start := p.pos
	text, isInteger, err := p.numeral()
	if err != nil {
		return Value{}, err
	}
	if hasLeadingZero(text) {
		return Value{}, errorf("a JSON number cannot have a leading zero").at(start)
	}
	if isInteger && p.opts.ExactIntegers {
		return p.intValue(text)
	}

	v, err := p.floatValue(text)
	if err != nil {
		return Value{}, err
	}
	x := v.Float()
	if p.inMarshaler && !sameDigits(text, x) {
		return Value{}, errorf("the number %s would be rounded to %v, so make it a string or a float64", excerpt(text), x).at(start)
	}
	if isWhole(x) && math.Abs(x) <= maxSafeInteger {
		return Int(int64(x)), nil
	}

	if isInteger && p.opts.OnRound != nil {
		if rounded := strconv.FormatFloat(x, 'f', -1, 64); rounded != text {
			p.opts.OnRound(strings.Clone(text))
		}
	}
	return v, nil
}

// sameDigits reports whether x, the float nearest to a numeral, is written with the numeral's
// significant digits: in its shortest spelling, or in the full one that C programs give a float.
func sameDigits(numeral string, x float64) bool {
	const shortest, full = -1, 16 // digits after the point
	digits := significantDigits(numeral)
	if digits == significantDigits(strconv.FormatFloat(x, 'e', shortest, 64)) {
		return true
	}
	return digits == significantDigits(strconv.FormatFloat(x, 'e', full, 64))
}

func significantDigits(numeral string) string {
	if exponent := strings.IndexAny(numeral, "eE"); exponent >= 0 {
		numeral = numeral[:exponent]
	}
	return strings.Trim(strings.Replace(numeral, ".", "", 1), "-0")
}

// isJSONNumber reports whether s is one JSON number, with no space around it.
func isJSONNumber(s string) bool {
	p := parser{src: s}
	_, _, err := p.numeral()
	return err == nil && p.atEnd() && !hasLeadingZero(s)
}

func hasLeadingZero(numeral string) bool {
	unsigned := strings.TrimPrefix(numeral, "-")
	return len(unsigned) > 1 && unsigned[0] == '0' && isDigit(unsigned[1])
}
