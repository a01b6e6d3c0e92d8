package glyph

import (
	"cmp"
	"slices"
	"strings"
)

// ParsePatch reads a patch. It takes the verbs set and append of the GS1
// specification, and the =, +, - and ~ of other implementations. A fault is an
// [*Error] with its line and column.
//
// A change that would nest the state past [Options.MaxDepth] is refused, so no
// series of patches can.
func ParsePatch(text []byte, opts *Options) (Patch, error) { return read(text, opts, (*parser).patch) }

// UnmarshalText sets p to the result of [ParsePatch].
func (p *Patch) UnmarshalText(text []byte) error {
	parsed, err := ParsePatch(text, nil)
	if err == nil {
		*p = parsed
	}
	return err
}

func (p *parser) patch() (patch Patch, _ *Error) {
	p.copyText = true
	whole, start, number := p.src, 0, 0
	for line := range strings.Lines(whole) {
		// The parser sees the text up to the end of this line, so offsets need no adjusting.
		p.src, p.pos = whole[:start+len(strings.TrimRight(line, " \t\r\n"))], start
		p.skipSpace()
		column := 1 + p.pos - start
		start += len(line)
		switch number++; {
		case number == 1:
			if err := p.patchHeader(&patch); err != nil {
				return patch, err
			}
		case p.atEnd() || p.peek() == '#':
		case p.rest() == "@end":
			p.src, p.pos = whole, start
			if p.skipSpace(); !p.atEnd() {
				return patch, p.expected("nothing after @end")
			}
			return patch, nil
		default:
			o := op{line: number, column: column}
			if err := p.op(&o); err != nil {
				return patch, err
			}
			patch.ops = append(patch.ops, o)
		}
	}
	if number == 0 {
		return patch, p.expected("@patch")
	}
	return patch, p.expected("@end")
}

func (p *parser) patchHeader(patch *Patch) (err *Error) {
	if start := p.pos; p.takeUntil(" \t\r") != "@patch" {
		p.pos = start
		return p.expected("@patch")
	}
	for p.skipSpace(); !p.atEnd(); p.skipSpace() {
		start := p.pos
		name := p.takeUntil(" \t\r=#")
		if c := p.peek(); c == '=' || c == '#' {
			name += p.take(1)
		}
		var text string
		if p.peek() == '"' {
			if text, err = p.quoted(glyphQuoting); err != nil {
				return err
			}
		} else if text = p.keep(p.takeUntil(" \t\r")); text == ":" { // an empty target, from JavaScript
			text = ""
		}
		switch name {
		case "@base=", "@base":
			if err := checkBase(text); err != nil {
				return err.at(start)
			}
			patch.Base = strings.ToLower(text)
		case "@keys=":
			if text != "wire" && text != "name" {
				p.pos = start
				return p.needsSchema()
			}
		case "@target=":
			patch.Target = text
		case "@schema#":
			patch.Schema = text
		}
	}
	return nil
}

func (p *parser) op(o *op) (err *Error) {
	if done, err := p.pathlessSet(o); done || err != nil {
		return err
	}
	if o.verb, err = p.verb(); err != nil {
		return err
	}
	p.skipSpace()
	start := p.pos
	if o.path, err = p.path(); err != nil {
		return err
	}
	if err := o.checkPath(); err != nil {
		return err.at(start)
	}
	if o.verb != verbDelete {
		if err := p.argument(o); err != nil {
			return err
		}
	}
	if p.skipSpace(); !p.atEnd() {
		return p.expected("the end of the line")
	}
	// After a key, [+] adds nothing, and no other implementation reads it.
	if n := len(o.path); n >= 2 && o.path[n-1].kind == stepEnd && o.path[n-2].isKey() {
		o.path = o.path[:n-1]
	}
	return nil
}

// pathlessSet reads "=  value", which is how the reference implementation sets the root.
func (p *parser) pathlessSet(o *op) (done bool, _ *Error) {
	start := p.pos
	if !p.accept("=  ") {
		return false, nil
	}
	p.depth = 0
	v, err := p.document()
	switch {
	case err == nil:
		o.verb, o.value = verbSet, v
		return true, nil
	case err.cause == ErrTooDeep || p.values > p.MaxValues:
		return false, err
	}
	p.pos, p.keys, p.items = start, p.keys[:0], p.items[:0]
	return false, nil
}

func (p *parser) verb() (byte, *Error) {
	if strings.IndexByte("=+-~", p.peek()) >= 0 {
		return p.take(1)[0], nil
	}
	start := p.pos
	switch p.takeUntil(" \t") {
	case "set":
		return verbSet, nil
	case "append":
		return verbAppend, nil
	}
	p.pos = start
	return 0, p.expected("@end, or one of =, +, -, ~, set and append")
}

func (p *parser) atSpace() bool { return p.atEnd() || isSpace(p.peek()) }

func (p *parser) path() (path []step, _ *Error) {
	if p.atEnd() {
		return nil, p.expected("a path")
	}
	if p.accept(".") {
		if p.atSpace() {
			return nil, nil
		}
		p.pos--
	}
	for p.depth = 0; !p.atSpace(); {
		if err := cmp.Or(p.enter(), p.count()); err != nil {
			return nil, err
		}
		s, err := p.step(len(path) == 0)
		if err != nil {
			return nil, err
		}
		path = append(path, s)
	}
	return path, nil
}

func (p *parser) step(first bool) (s step, err *Error) {
	if p.accept("[") {
		switch {
		case p.peek() == '"':
			s.key, err = p.quoted(glyphQuoting)
		case p.accept("+"):
			s.kind = stepEnd
		default:
			s.kind = stepIndex
			s.index, err = p.natural("an index")
		}
		if err == nil && !p.accept("]") {
			err = p.expected("]")
		}
		return s, err
	}
	if !p.accept(".") && !first {
		return s, p.expected("a dot, a [ or a space in the path")
	}
	switch s.kind = stepField; p.peek() {
	case '"':
		s.key, err = p.quoted(glyphQuoting)
	case '#':
		err = p.needsSchema()
	default:
		if s.key = p.keep(p.takeUntil(nameEnd)); s.key == "" {
			err = p.expected("a name in the path")
		}
	}
	return s, err
}

func (o *op) checkPath() *Error {
	if len(o.path) == 0 && o.verb != verbSet {
		return errorf("the root can only be set")
	}
	end := slices.IndexFunc(o.path, func(s step) bool { return s.kind == stepEnd })
	if end >= 0 && (o.verb != verbAppend || end < len(o.path)-1) {
		return errorf("[+] can only end the path of an append")
	}
	return nil
}

func (p *parser) argument(o *op) (err *Error) {
	p.skipSpace()
	if o.verb == verbAdd {
		if plus := p.accept("+"); !isDigit(p.peek()) && (plus || p.peek() != '-') {
			return p.expected("a number to add")
		}
		o.value, err = p.number()
		return err
	}
	p.depth = len(o.path)
	toKey := o.verb == verbAppend && o.path[len(o.path)-1].isKey()
	if toKey {
		if err := p.enter(); err != nil { // the list under that key
			return err
		}
	}
	if o.value, err = p.value(); err != nil {
		return err
	}
	if p.skipSpace() && p.startsWith("@idx=") {
		if !toKey {
			return p.errorf("@idx is only for an append to a key")
		}
		p.pos += len("@idx=")
		o.before, err = p.natural("an index")
		o.hasBefore = true
	}
	return err
}
