package glyph

import "strings"

// emptyAttribute is how the JavaScript implementation spells an empty target.
const emptyAttribute = ":"

// ParsePatch reads a patch. It takes the verbs set and append of the GS1
// specification, and the =, +, - and ~ of other implementations. A fault is an
// [*Error] with its line and column.
//
// A change that would nest the state past [Options.MaxDepth] is refused, so no
// series of patches can. Where that depends on whether an append meets a string
// or a list, [Patch.Apply] refuses it.
func ParsePatch(text []byte, opts *Options) (Patch, error) {
	return parseWith(text, opts, (*parser).patch)
}

// UnmarshalText sets p to the result of [ParsePatch].
func (p *Patch) UnmarshalText(text []byte) error {
	parsed, err := ParsePatch(text, nil)
	if err != nil {
		return err
	}
	*p = parsed
	return nil
}

// patch reads the whole text as a patch, one line at a time.
func (p *parser) patch() (Patch, *Error) {
	whole := p.src

	var patch Patch
	var ops stack[op]
	next := p.selectLine(whole, 0)
	if err := p.patchHeader(&patch); err != nil {
		return Patch{}, err
	}

	for line := 2; next < len(whole); line++ {
		lineStart := next
		next = p.selectLine(whole, lineStart)

		isBlankOrComment := p.atEnd() || p.peek() == '#'
		if isBlankOrComment {
			continue
		}
		if p.rest() == "@end" {
			p.src = whole
			p.pos = next
			p.skipSpace()
			if !p.atEnd() {
				return Patch{}, p.expected("nothing after @end")
			}
			patch.ops = ops.finish()
			return patch, nil
		}

		o := op{line: line, column: 1 + p.pos - lineStart}
		if err := p.op(&o); err != nil {
			return Patch{}, err
		}
		ops.push(o)
	}
	return Patch{}, p.expected("@end")
}

// selectLine confines the parser to the line of whole that begins at start,
// less the space around it, and returns where the next line begins. The text
// before the line stays in src, so the offset of an error needs no adjusting.
func (p *parser) selectLine(whole string, start int) (next int) {
	line := whole[start:]
	if i := strings.IndexByte(line, '\n'); i >= 0 {
		line = line[:i+1]
	}
	end := start + len(strings.TrimRight(line, " \t\r\n"))

	p.src = whole[:end]
	p.pos = start
	p.skipSpace()
	return start + len(line)
}

// patchHeader reads the first line into patch. It skips attributes that it does not know.
func (p *parser) patchHeader(patch *Patch) *Error {
	start := p.pos
	if keyword := p.takeUntil(" \t\r"); keyword != "@patch" {
		p.pos = start
		return p.expected("@patch")
	}

	for {
		p.skipSpace()
		if p.atEnd() {
			return nil
		}
		if err := p.attribute(patch); err != nil {
			return err
		}
	}
}

// attribute reads one name=text or name#text of the header into patch.
func (p *parser) attribute(patch *Patch) *Error {
	start := p.pos
	p.takeUntil(" \t\r=#")
	if c := p.peek(); c == '=' || c == '#' {
		p.pos++
	}
	name := p.src[start:p.pos]

	text, err := p.attributeText()
	if err != nil {
		return err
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
	return nil
}

// attributeText reads a quoted string, or else the text up to the next space.
func (p *parser) attributeText() (string, *Error) {
	if p.peek() == '"' {
		return p.quoted(glyphStrings)
	}
	text := p.takeUntil(" \t\r")
	if text == emptyAttribute {
		return "", nil
	}
	return p.retain(text), nil
}

// op reads the selected line into o.
func (p *parser) op(o *op) *Error {
	matched, err := p.pathlessSet(o)
	if matched || err != nil {
		return err
	}

	o.verb, err = p.verb()
	if err != nil {
		return err
	}

	p.skipSpace()
	pathStart := p.pos
	o.path, err = p.path()
	if err != nil {
		return err
	}
	if err := o.checkPath(); err != nil {
		return err.at(pathStart)
	}

	p.skipSpace()
	switch o.verb {
	case verbSet, verbAppend:
		err = p.operand(o)
	case verbAdd:
		o.value, err = p.addend()
	}
	if err != nil {
		return err
	}

	p.skipSpace()
	if !p.atEnd() {
		return p.expected("the end of the line")
	}
	o.path = trimEndStep(o.path)
	return nil
}

// pathlessSet reads "=  value", which is how the reference implementation sets
// the root. If the line is anything else, it consumes nothing and reports false.
func (p *parser) pathlessSet(o *op) (matched bool, err *Error) {
	start := p.pos
	if !p.accept("=  ") {
		return false, nil
	}

	p.depth = 0
	v, err := p.document()
	if err == nil {
		o.verb = verbSet
		o.value = v
		return true, nil
	}
	hitLimit := err.cause == ErrTooDeep || p.values > p.opts.MaxValues
	if hitLimit {
		return false, err
	}

	// The line may be an ordinary set with two spaces before its path.
	p.pos = start
	p.keys.len = 0
	p.items.len = 0
	return false, nil
}

// verb reads a verb in either spelling, and returns the one-character one.
func (p *parser) verb() (byte, *Error) {
	switch c := p.peek(); c {
	case verbSet, verbAppend, verbDelete, verbAdd:
		p.pos++
		return c, nil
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

// addend reads the number of an add, which may have a plus sign.
func (p *parser) addend() (Value, *Error) {
	negative := p.peek() == '-'
	p.accept("+")
	if !negative && !isDigit(p.peek()) {
		return Value{}, p.expected("a number to add")
	}
	return p.number()
}

// operand reads the value of a set or an append into o, and any @idx after it.
func (p *parser) operand(o *op) *Error {
	// The value is as deep as it will be in the state.
	p.depth = len(o.path)
	appendsToKey := o.verb == verbAppend && endsInKey(o.path)
	if appendsToKey {
		// The list under that key is one more level.
		p.depth++
	}

	start := p.pos
	var err *Error
	o.value, err = p.value()
	if err != nil {
		return err
	}
	if err := p.insertAt(o, appendsToKey); err != nil {
		return err
	}

	if p.depth > p.opts.MaxDepth {
		// A string is no level, and only the state shows whether one is there.
		if !o.mayAppendText() {
			return tooDeep(p.opts.MaxDepth).at(start)
		}
		o.tooDeepForList = p.opts.MaxDepth
	}
	return nil
}

// insertAt reads any @idx that follows an operand into o.
func (p *parser) insertAt(o *op, appendsToKey bool) *Error {
	spaced := p.skipSpace()
	if !spaced || !p.startsWith("@idx=") {
		return nil
	}
	if !appendsToKey {
		return p.errorf("@idx is only for an append to a key")
	}
	p.pos += len("@idx=")
	o.hasInsertAt = true

	var err *Error
	o.insertAt, err = p.unsigned("an index")
	return err
}
