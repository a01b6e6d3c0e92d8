package glyph

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

var (
	// ErrTooDeep matches an error about nesting past [Options.MaxDepth].
	ErrTooDeep = errors.New("glyph: nested too deeply")
	// ErrBase matches the error of a patch that was made for another state.
	ErrBase = errors.New("glyph: the patch is for another state")
)

// An Error reports text that is malformed, a patch that does not apply, or a
// value that cannot be converted or written.
type Error struct {
	// Line and Column place the fault in the text, if there is one. They count
	// from 1, and Column counts characters.
	Line, Column int
	// Path places the fault in a Go value, as in .items[2].price.
	Path string
	// Reason says what is wrong.
	Reason string

	offset int // in the text, until Line and Column are worked out
	cause  error
}

func (e *Error) Error() string {
	switch {
	case e.Line > 0:
		return fmt.Sprintf("glyph: line %d, column %d: %s", e.Line, e.Column, e.Reason)
	case e.Path != "":
		return fmt.Sprintf("glyph: at %s: %s", e.Path, e.Reason)
	}
	return "glyph: " + e.Reason
}

// Unwrap returns [ErrTooDeep], [ErrBase], the error of a type's own marshaler, or nil.
func (e *Error) Unwrap() error { return e.cause }

func errorf(format string, args ...any) *Error { return &Error{Reason: fmt.Sprintf(format, args...)} }

func tooDeep(limit int) *Error {
	return errorf("nesting is deeper than %d (Options.MaxDepth)", limit).because(ErrTooDeep)
}

func (e *Error) because(cause error) *Error {
	e.cause = cause
	return e
}

func (e *Error) at(offset int) *Error {
	e.offset = offset
	return e
}

// in turns the offset into a line and column of text.
func (e *Error) in(text string) *Error {
	before := text[:e.offset]
	e.Line = 1 + strings.Count(before, "\n")
	e.Column = 1 + utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:])
	return e
}

// under puts a step in front of the path, as the error leaves a container.
func (e *Error) under(s step) *Error {
	if e.cause != ErrTooDeep { // where the path would bury the reason
		e.Path = s.String() + e.Path
	}
	return e
}
