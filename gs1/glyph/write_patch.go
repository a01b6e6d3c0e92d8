package glyph

import "strings"

// MarshalText returns the patch with the one-character verbs that other implementations read.
func (p Patch) MarshalText() ([]byte, error) {
	w := writer{form: formWire}
	w.patch(p)
	return w.result(nil)
}

// String is like [Patch.MarshalText], for display. It never fails.
func (p Patch) String() string {
	w := writer{form: formWire}
	w.patch(p)
	return string(w.buf)
}

// String returns the step as it is written after another.
func (s step) String() string {
	var w writer
	w.step(s, false)
	return string(w.buf)
}

func (w *writer) patch(p Patch) {
	w.raw("@patch")
	w.attribute(" @schema#", p.Schema)
	w.attribute(" @target=", p.Target)
	w.attribute(" @base=", p.Base)
	if p.Base != "" {
		w.setError(checkBase(p.Base))
	}
	w.byte('\n')

	for i := range p.ops {
		w.op(&p.ops[i])
		w.byte('\n')
	}
	w.raw("@end")
}

// attribute writes an attribute of a patch's header, unless its text is empty.
func (w *writer) attribute(name, text string) {
	if text == "" {
		return
	}
	w.raw(name)
	if isBareRef(text) && text != emptyAttribute {
		w.raw(text)
	} else {
		w.quote(text)
	}
}

// op writes one line of a patch, without its line break.
func (w *writer) op(o *op) {
	w.verbAndPath(o)
	if o.verb == verbDelete {
		return
	}

	w.byte(' ')
	if o.verb == verbAdd && o.value.Float() >= 0 {
		w.byte('+')
	}
	w.value(&o.value)
	if o.hasInsertAt {
		w.raw(" @idx=")
		w.int(int64(o.insertAt))
	}
}

func (w *writer) verbAndPath(o *op) {
	w.byte(o.verb)
	w.byte(' ')
	switch {
	case len(o.path) == 0:
		w.byte('.')
	case len(o.path) == 1 && isIdent(o.path[0].key):
		// A bare name is the one spelling that every implementation reads.
		w.raw(o.path[0].key)
	default:
		for i, s := range o.path {
			w.step(s, i == 0)
		}
	}
}

// step writes one step of a path. A field has no dot if it comes first.
func (w *writer) step(s step, first bool) {
	switch s.kind {
	case stepKey:
		w.byte('[')
		w.quote(s.key)
		w.byte(']')
	case stepField:
		if !first {
			w.byte('.')
		}
		if isBareField(s.key) {
			w.raw(s.key)
		} else {
			w.quote(s.key)
		}
	case stepIndex:
		w.byte('[')
		w.int(int64(s.index))
		w.byte(']')
	case stepEnd:
		w.raw("[+]")
	}
}

// isBareField reports whether a path can have the name without quotes.
func isBareField(name string) bool {
	return isWord(name) && !strings.ContainsAny(name, nameTerminators)
}
