package glyph

import (
	"math"
	"strings"
)

// Apply returns state with the changes made, in order. Values never change, so
// state stays as it is, and a patch applies whole or not at all.
//
// The error is an [*Error]. It matches [ErrBase] if Base is set and is not that of state.
func (p Patch) Apply(state Value) (Value, error) {
	if p.Base != "" {
		base, err := shortHash(state)
		if err != nil {
			return state, err
		}
		if !strings.EqualFold(base, p.Base) {
			return state, errorf("the patch has base %s, and the state's hash starts with %s", p.Base, base).because(ErrBase)
		}
	}
	root := draft{value: state}
	for i := range p.ops {
		o := &p.ops[i]
		if err := o.apply(&root); err != nil {
			w := writer{buf: []byte{o.verb, ' '}}
			w.path(o.path)
			return state, &Error{Line: o.line, Column: o.column, Reason: excerpt(string(w.buf)) + ": " + err.Reason}
		}
	}
	return root.finish(), nil
}

func (o *op) apply(d *draft) (err *Error) {
	if len(o.path) == 0 {
		*d = draft{value: o.value}
		return nil
	}
	last := o.path[len(o.path)-1]
	for _, s := range o.path[:len(o.path)-1] {
		if d, err = d.child(s); err != nil {
			return err
		}
	}
	if err := d.open(last); err != nil {
		return err
	}
	switch {
	case o.verb == verbAdd:
		if d, err = d.child(last); err == nil {
			d.value, err = add(d.value, o.value)
		}
		return err
	case last.isKey():
		return o.applyToKey(d, last.key)
	}
	return o.applyToList(&d.edits.items, last)
}

func (o *op) applyToKey(d *draft, key string) *Error {
	switch o.verb {
	case verbSet:
		d.edits.entries[key] = &draft{value: o.value}
	case verbDelete:
		d.edits.entries[key] = nil
	case verbAppend:
		list := d.entry(key)
		if list == nil {
			d.edits.entries[key] = &draft{value: List(o.value)}
			return nil
		}
		if err := list.open(step{kind: stepEnd}); err != nil {
			return err
		}
		at := list.edits.items.len
		if o.hasBefore {
			at = min(at, o.before)
		}
		list.edits.items.insert(at, o.value)
	}
	return nil
}

func (o *op) applyToList(items *rope, s step) *Error {
	if s.kind == stepEnd {
		s.index = items.len
	}
	switch {
	case o.verb == verbAppend && s.index <= items.len:
		items.insert(s.index, o.value)
	case s.index >= items.len:
		return outOfRange(s.index, items.len)
	case o.verb == verbSet:
		*items.at(s.index) = draft{value: o.value}
	default:
		items.remove(s.index)
	}
	return nil
}

func outOfRange(index, length int) *Error {
	return errorf("index %d is outside a list of %d", index, length)
}

// add keeps the kind of v.
func add(v, delta Value) (Value, *Error) {
	switch v.kind {
	case KindFloat:
		if sum := v.Float() + delta.Float(); checkFloat(sum) == nil {
			return Float(sum), nil
		}
	case KindInt:
		if x := delta.Float(); x != math.Trunc(x) {
			return v, errorf("%v is not whole, and is added to an int", delta)
		}
		if n, ok := delta.wholeNumber(); ok && (v.num+n > v.num) == (n > 0) {
			return Int(v.num + n), nil
		}
	default:
		return v, errorf("expected a number there, found %s", v.kind)
	}
	return v, errorf("adding %v to %v overflows", delta, v)
}

// wholeNumber returns an int, or a float that an int64 holds exactly.
func (v Value) wholeNumber() (int64, bool) {
	if x := v.Float(); v.kind == KindFloat && x == math.Trunc(x) && -(1<<63) <= x && x < 1<<63 {
		return int64(x), true
	}
	return v.Int(), v.kind == KindInt
}
