package glyph

import "encoding/hex"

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

// baseDigits is the length of Patch.Base.
const baseDigits = 16

// Each verb is the byte that starts its line.
const (
	verbSet    = '='
	verbAppend = '+'
	verbDelete = '-'
	verbAdd    = '~'
)

// insertAtLabel comes between the value of an append and the index at which it inserts.
const insertAtLabel = " @idx="

// An op is one change, which is one line of a patch.
type op struct {
	verb  byte
	path  []step // empty for the root
	value Value

	// An append with @idx inserts its value at insertAt, and not at the end.
	insertAt    int
	hasInsertAt bool

	// tooDeepForList is the Options.MaxDepth that the op would exceed unless it appends to a string, or else 0.
	tooDeepForList int

	// line and column place the op in the text that it was read from. They are 0 for an op of Diff.
	line, column int
}

// mayAppendText reports whether the op appends to a string, if its path leads to one.
func (o *op) mayAppendText() bool {
	if o.verb != verbAppend || o.value.kind != KindString || o.hasInsertAt {
		return false
	}
	return o.path[len(o.path)-1].kind != stepIndex
}

// A step is one part of a path.
type step struct {
	kind  stepKind
	key   string // of a stepKey, stepField or stepName
	index int    // of a stepIndex
}

type stepKind uint8

// Both spellings of a key work on maps and structs here. Other implementations
// need stepKey for maps and stepField for structs, so the spelling is kept.
const (
	stepKey   stepKind = iota // ["key"]
	stepField                 // .key
	stepName                  // .key, with quotes only where this package's reader needs them
	stepIndex                 // [3]
	stepEnd                   // [+]
)

// nameTerminators holds the bytes that end an unquoted name in a path.
const nameTerminators = " \t\r\n.[]\""

// isKey reports whether s leads into a map or struct, and not into a list.
func (s step) isKey() bool { return s.kind < stepIndex }

// keyStepKind returns the spelling that other implementations need for a step into the map or struct v.
func (v Value) keyStepKind() stepKind {
	if v.kind == KindStruct {
		return stepField
	}
	return stepKey
}

// endsInKey reports whether a path leads to an entry of a map or struct.
func endsInKey(path []step) bool {
	return len(path) > 0 && path[len(path)-1].isKey()
}

// Len returns the number of changes.
func (p Patch) Len() int { return len(p.ops) }

// SetBase ties the patch to a state, so that it applies to no other.
func (p *Patch) SetBase(state Value) error {
	base, err := baseOf(state)
	if err != nil {
		return err
	}
	p.Base = base
	return nil
}

// baseOf returns the Base of a patch that is for state.
func baseOf(state Value) (string, error) {
	sum, err := state.Hash()
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(sum[:baseDigits/2]), nil
}

// checkBase refuses text that cannot be a Base.
func checkBase(base string) *Error {
	_, err := hex.DecodeString(base)
	if err != nil || len(base) != baseDigits {
		return errorf("the base %s is not %d hex digits", excerpt(base), baseDigits)
	}
	return nil
}
