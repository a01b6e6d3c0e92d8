package glyph

import (
	"slices"
	"strings"
)

// Apply returns state with the changes made, in order. Values never change, so
// state stays as it is, and a patch applies whole or not at all.
//
// The error is an [*Error]. It matches [ErrBase] if Base is set and is not that of state.
func (p Patch) Apply(state Value) (Value, error) {
	if p.Base != "" {
		base, err := baseOf(state)
		if err != nil {
			return state, err
		}
		if !strings.EqualFold(base, p.Base) {
			return state, errorf("the patch has base %s, and the state's hash starts with %s", p.Base, base).withCause(ErrBase)
		}
	}

	root := draft{value: state}
	for i := range p.ops {
		o := &p.ops[i]
		if err := o.apply(&root); err != nil {
			return state, o.failure(err.Reason).withCause(err.cause)
		}
	}
	return root.finish(), nil
}

// AppendsText reports whether applying p to state appends to a string, which
// other implementations refuse to do. It does not check Base, or the changes
// after such an append.
func (p Patch) AppendsText(state Value) bool {
	if !slices.ContainsFunc(p.ops, func(o op) bool { return o.mayAppendText() }) {
		return false
	}

	root := draft{value: state}
	for i := range p.ops {
		o := &p.ops[i]
		if o.textTarget(&root) != nil {
			return true
		}
		if i == len(p.ops)-1 {
			break
		}
		if err := o.apply(&root); err != nil {
			break
		}
	}
	return false
}

// textTarget returns the string that the op appends to, or nil if it does something else.
func (o *op) textTarget(root *draft) *draft {
	if !o.mayAppendText() {
		return nil
	}
	path := o.path
	if !endsInKey(path) {
		path = path[:len(path)-1]
	}
	target, err := root.descendant(path)
	if err != nil || target.value.kind != KindString {
		return nil
	}
	return target
}

// failure returns an error that names and places the op, with the reason why it did not apply.
func (o *op) failure(reason string) *Error {
	var w writer
	w.verbAndPath(o)
	return &Error{
		Line:   o.line,
		Column: o.column,
		Reason: excerpt(string(w.buf)) + ": " + reason,
	}
}

// apply makes the op's change to the draft of a whole state.
func (o *op) apply(root *draft) *Error {
	if len(o.path) == 0 {
		// The root can only be set.
		*root = draft{value: o.value}
		return nil
	}

	if target := o.textTarget(root); target != nil {
		target.appendText(o.value.text)
		return nil
	}
	if o.tooDeepForList > 0 {
		return tooDeep(o.tooDeepForList)
	}

	parent, err := root.descendant(o.path[:len(o.path)-1])
	if err != nil {
		return err
	}

	last := o.path[len(o.path)-1]
	if o.verb == verbAdd {
		return o.applyAdd(parent, last)
	}
	if err := parent.open(last); err != nil {
		return err
	}
	if last.isKey() {
		return o.applyToKey(parent, last.key)
	}
	return o.applyToList(parent, last)
}

// applyAdd adds the op's value to the number that the step leads to.
func (o *op) applyAdd(parent *draft, s step) *Error {
	number, err := parent.child(s)
	if err != nil {
		return err
	}
	number.value, err = add(number.value, o.value)
	return err
}

// applyToKey sets, deletes or appends to an entry of an open map or struct.
func (o *op) applyToKey(parent *draft, key string) *Error {
	switch o.verb {
	case verbSet:
		parent.edits.entries[key] = &draft{value: o.value}
	case verbDelete:
		parent.edits.entries[key] = nil
	case verbAppend:
		return o.appendToKey(parent, key)
	}
	return nil
}

// appendToKey puts the op's value in the list under a key, and makes the list if the key is missing.
func (o *op) appendToKey(parent *draft, key string) *Error {
	list := parent.entry(key)
	if list == nil {
		parent.edits.entries[key] = &draft{value: List(o.value)}
		return nil
	}
	if err := list.open(step{kind: stepEnd}); err != nil {
		return err
	}

	items := list.rope()
	index := items.len
	if o.hasInsertAt {
		index = min(index, o.insertAt)
	}
	items.insert(index, o.value)
	return nil
}

// applyToList sets, deletes or inserts the item of an open list that the step leads to.
func (o *op) applyToList(list *draft, s step) *Error {
	length := list.len()
	index := s.index
	if s.kind == stepEnd {
		index = length
	}
	appendsAtEnd := o.verb == verbAppend && index == length
	if index >= length && !appendsAtEnd {
		return outOfRange(index, length)
	}

	switch o.verb {
	case verbSet:
		*list.item(index) = draft{value: o.value}
	case verbDelete:
		list.rope().remove(index)
	case verbAppend:
		list.rope().insert(index, o.value)
	}
	return nil
}

func outOfRange(index, length int) *Error {
	return errorf("index %d is outside a list of %d", index, length)
}

// add returns v plus delta, as a number of the same kind as v.
func add(v, delta Value) (Value, *Error) {
	switch v.kind {
	case KindFloat:
		return addToFloat(v, delta)
	case KindInt:
		return addToInt(v, delta)
	}
	return v, errorf("expected a number there, found %s", v.kind)
}

func addToFloat(v, delta Value) (Value, *Error) {
	sum := v.Float() + delta.Float()
	if checkFloat(sum) != nil {
		return v, overflow(v, delta)
	}
	return Float(sum), nil
}

func addToInt(v, delta Value) (Value, *Error) {
	if !isWhole(delta.Float()) {
		return v, errorf("%v is not whole, and is added to an int", delta)
	}
	n, ok := delta.wholeNumber()
	if !ok {
		return v, overflow(v, delta)
	}

	sum := v.num + n
	wrapped := (n > 0 && sum < v.num) || (n < 0 && sum > v.num)
	if wrapped {
		return v, overflow(v, delta)
	}
	return Int(sum), nil
}

func overflow(v, delta Value) *Error {
	return errorf("adding %v to %v overflows", delta, v)
}
