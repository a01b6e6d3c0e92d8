package glyph

import "strconv"

// digits reads a run of decimal digits, which may be empty.
func (p *parser) digits() string {
	start := p.pos
	for isDigit(p.peek()) {
		p.pos++
	}
	return p.src[start:p.pos]
}

// unsigned reads a count or an index. An error calls it what.
func (p *parser) unsigned(what string) (int, *Error) {
	start := p.pos
	digits := p.digits()
	if digits == "" {
		return 0, p.expected(what)
	}
	n, err := strconv.Atoi(digits)
	if err != nil {
		return 0, errorf("%s is too large for %s", excerpt(digits), what).at(start)
	}
	return n, nil
}

// numeral reads -?D+(.D+)?([eE][+-]?D+)?, where D is a digit. The numeral is an
// integer if it has neither a fraction nor an exponent.
func (p *parser) numeral() (text string, isInteger bool, err *Error) {
	start := p.pos
	p.accept("-")
	if p.digits() == "" {
		return "", false, p.expected("a digit")
	}
	integerEnd := p.pos

	if p.accept(".") {
		if p.digits() == "" {
			return "", false, p.expected("a digit")
		}
	}

	if c := p.peek(); c == 'e' || c == 'E' {
		p.pos++
		if sign := p.peek(); sign == '+' || sign == '-' {
			p.pos++
		}
		if p.digits() == "" {
			return "", false, p.expected("a digit")
		}
	}
	return p.src[start:p.pos], p.pos == integerEnd, nil
}

// intValue converts the numeral that was just read to an int.
func (p *parser) intValue(numeral string) (Value, *Error) {
	n, err := strconv.ParseInt(numeral, 10, 64)
	if err != nil {
		start := p.pos - len(numeral)
		return Value{}, errorf("the integer %s does not fit 64 bits", excerpt(numeral)).at(start)
	}
	return Int(n), nil
}

// floatValue converts the numeral that was just read to a float.
func (p *parser) floatValue(numeral string) (Value, *Error) {
	x, err := strconv.ParseFloat(numeral, 64)
	if err != nil {
		start := p.pos - len(numeral)
		return Value{}, errorf("the number %s is too large for a float", excerpt(numeral)).at(start)
	}
	return Float(x), nil
}
