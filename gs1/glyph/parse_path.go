package glyph

import "slices"

// path reads the path of an op. A lone dot is the root, which has no steps.
// Each step counts as a value and as a level of nesting.
func (p *parser) path() ([]step, *Error) {
	if p.atEnd() {
		return nil, p.expected("a path")
	}
	start := p.pos
	if p.accept(".") {
		if p.atPathEnd() {
			return nil, nil
		}
		p.pos = start // The dot belongs to the first step.
	}

	var path []step
	p.depth = 0
	for !p.atPathEnd() {
		// Whether a final [+] is a level depends on the operand.
		if !p.startsWith("[+] ") {
			if err := p.enter(); err != nil {
				return nil, err
			}
		}
		if err := p.countValue(); err != nil {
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

func (p *parser) atPathEnd() bool {
	return p.atEnd() || isSpace(p.peek())
}

// step reads one step of a path. A field needs no dot if it comes first.
func (p *parser) step(first bool) (step, *Error) {
	if p.accept("[") {
		return p.bracketStep()
	}
	dotted := p.accept(".")
	if !dotted && !first {
		return step{}, p.expected("a dot, a [ or a space in the path")
	}

	switch p.peek() {
	case '"':
		name, err := p.quoted(glyphStrings)
		return step{kind: stepField, key: name}, err
	case '#':
		return step{}, p.needsSchema()
	}
	name := p.takeUntil(nameTerminators)
	if name == "" {
		return step{}, p.expected("a name in the path")
	}
	return step{kind: stepField, key: p.retain(name)}, nil
}

// bracketStep reads the rest of ["key"], [3] or [+], after the opening bracket.
func (p *parser) bracketStep() (step, *Error) {
	var s step
	var err *Error
	switch {
	case p.peek() == '"':
		s.kind = stepKey
		s.key, err = p.quoted(glyphStrings)
	case p.accept("+"):
		s.kind = stepEnd
	default:
		s.kind = stepIndex
		s.index, err = p.unsigned("an index")
	}
	if err != nil {
		return step{}, err
	}

	if !p.accept("]") {
		return step{}, p.expected("]")
	}
	return s, nil
}

// checkPath refuses a path that the op's verb cannot have.
func (o *op) checkPath() *Error {
	if len(o.path) == 0 && o.verb != verbSet {
		return errorf("the root can only be set")
	}

	end := slices.IndexFunc(o.path, func(s step) bool { return s.kind == stepEnd })
	if end < 0 {
		return nil
	}
	if o.verb != verbAppend || end != len(o.path)-1 {
		return errorf("[+] can only end the path of an append")
	}
	return nil
}

// trimEndStep drops a final [+] that follows a key. There it adds nothing, and
// no other implementation reads it.
func trimEndStep(path []step) []step {
	last := len(path) - 1
	if last >= 0 && path[last].kind == stepEnd && endsInKey(path[:last]) {
		return path[:last]
	}
	return path
}
