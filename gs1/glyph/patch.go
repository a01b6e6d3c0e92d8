package glyph

import (
	"encoding/hex"
	"strconv"
	"strings"
)

// A Patch is a list of changes to a value:
//
//	@patch @base=2336972389a69c39
//	= ["cfg"]["mode"] fast
//	+ items {id=3}
//	- old
//	~ count +1
//	@end
//
// The verbs are set, append, delete and add. The zero Patch changes nothing.
type Patch struct {
	// Base, if not empty, is the first 16 hex digits of the hash of the state
	// that the patch is for. [Patch.SetBase] sets it, and [Patch.Apply] checks it.
	Base string
	// Target and Schema are what the header says, if anything. They mean nothing to Apply.
	Target, Schema string

	ops []op
}

const baseDigits = 16

const (
	verbSet    = '='
	verbAppend = '+'
	verbDelete = '-'
	verbAdd    = '~'
)

// An op is one line of a patch.
type op struct {
	verb         byte
	path         []step
	value        Value
	before       int // the item that an append goes in front of, if hasBefore
	hasBefore    bool
	line, column int // where it was read, if it was
}

// A step is one part of a path.
type step struct {
	kind  stepKind
	key   string
	index int
}

type stepKind uint8

// Both spellings of a key work on maps and structs here. Other implementations
// need the one for maps and the other for structs, so the spelling is kept.
const (
	stepKey   stepKind = iota // ["key"]
	stepField                 // .key
	stepIndex                 // [3]
	stepEnd                   // [+]
)

func (s step) isKey() bool { return s.kind == stepKey || s.kind == stepField }

func (s step) String() string {
	var w writer
	w.step(s, false)
	return string(w.buf)
}

// Len returns the number of changes.
func (p Patch) Len() int { return len(p.ops) }

// SetBase ties the patch to a state, so that it applies to no other.
func (p *Patch) SetBase(state Value) error {
	base, err := shortHash(state)
	if err == nil {
		p.Base = base
	}
	return err
}

func shortHash(state Value) (string, error) {
	sum, err := state.Hash()
	return hex.EncodeToString(sum[:baseDigits/2]), err
}

func checkBase(base string) *Error {
	if _, err := hex.DecodeString(base); err != nil || len(base) != baseDigits {
		return errorf("the base %s is not %d hex digits", excerpt(base), baseDigits)
	}
	return nil
}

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

func (w *writer) patch(p Patch) {
	w.raw("@patch")
	w.attribute(" @schema#", p.Schema)
	w.attribute(" @target=", p.Target)
	if w.attribute(" @base=", p.Base); p.Base != "" {
		w.fail(checkBase(p.Base))
	}
	w.byte('\n')
	for i := range p.ops {
		w.op(&p.ops[i])
		w.byte('\n')
	}
	w.raw("@end")
}

func (w *writer) attribute(name, text string) {
	if text == "" {
		return
	}
	if w.raw(name); isBareRef(text) && text != ":" {
		w.raw(text)
	} else {
		w.quote(text)
	}
}

func (w *writer) op(o *op) {
	w.byte(o.verb)
	w.byte(' ')
	if w.path(o.path); o.verb == verbDelete {
		return
	}
	if w.byte(' '); o.verb == verbAdd && o.value.Float() >= 0 {
		w.byte('+')
	}
	if w.value(&o.value); o.hasBefore {
		w.raw(" @idx=" + strconv.Itoa(o.before))
	}
}

func (w *writer) path(path []step) {
	switch {
	case len(path) == 0:
		w.byte('.')
	case len(path) == 1 && isIdent(path[0].key):
		w.raw(path[0].key) // the one spelling that every implementation reads
	default:
		for i, s := range path {
			w.step(s, i == 0)
		}
	}
}

// nameEnd holds the bytes that end an unquoted name in a path.
const nameEnd = " \t\r\n.[]\""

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
		if s.key != "" && wordLen(s.key) == len(s.key) && !strings.ContainsAny(s.key, nameEnd) {
			w.raw(s.key)
		} else {
			w.quote(s.key)
		}
	case stepIndex:
		w.raw("[" + strconv.Itoa(s.index) + "]")
	case stepEnd:
		w.raw("[+]")
	}
}
