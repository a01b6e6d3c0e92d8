package glyph

import (
	"bytes"
	"strings"
)

// MarshalText returns the patch with the one-character verbs that other implementations read.
func (p Patch) MarshalText() ([]byte, error) {
	w := writer{form: formWire, contiguous: true}
	w.patch(p)
	return w.result(nil)
}

// String is like [Patch.MarshalText], for display. It never fails.
func (p Patch) String() string {
	w := writer{form: formWire, contiguous: true}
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
	start := len(w.buf)
	w.verbAndPath(o)
	if o.verb != verbDelete {
		w.byte(' ')
		if o.verb == verbAdd && o.value.Float() >= 0 {
			w.byte('+')
		}
		w.value(&o.value)
	}

	// The reference implementation cuts a line at the first label, even in quotes.
	w.respell(start, insertAtLabel, ` \u0040idx=`)
	if o.hasInsertAt {
		w.raw(insertAtLabel)
		w.int(int64(o.insertAt))
	}
}

// respell replaces text with its escaped spelling, in what has been written since start.
func (w *writer) respell(start int, text, escaped string) {
	if written := w.buf[start:]; bytes.Contains(written, []byte(text)) {
		w.buf = append(w.buf[:start], bytes.ReplaceAll(written, []byte(text), []byte(escaped))...)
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
		w.quoteStep(s.key)
		w.byte(']')
	case stepField, stepName:
		if !first {
			w.byte('.')
		}
		if isBareField(s.key) || (s.kind == stepName && isBareName(s.key)) {
			w.raw(s.key)
		} else {
			w.quoteStep(s.key)
		}
	case stepIndex:
		w.byte('[')
		w.int(int64(s.index))
		w.byte(']')
	case stepEnd:
		w.raw("[+]")
	}
}

// quoteStep writes the key of a step in quotes.
func (w *writer) quoteStep(text string) {
	start := len(w.buf)
	w.quote(text)
	if w.form == formWire {
		// The reference implementation ends a key at the first bracket, even in quotes.
		w.respell(start, "]", `\u005d`)
	}
}

// isBareName is isBareField for this package's reader, which also takes such names as 7 and 0f-3a.
func isBareName(name string) bool {
	return name != "" && nameLen(name, "-/:") == len(name)
}

// isBareField reports whether a path can have the name without quotes.
func isBareField(name string) bool {
	return isWord(name) && !strings.ContainsAny(name, nameTerminators)
}
