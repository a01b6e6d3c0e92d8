package glyph

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/printable"
)

var (
	// ErrTooDeep matches an error about nesting past [Options.MaxDepth].
	ErrTooDeep = error(tooDeepError{})
	// ErrBase matches the error of a patch that was made for another state.
	ErrBase = errors.New("glyph: the patch is for another state")
)

// tooDeepError is the type of ErrTooDeep. It wraps the name of the option, so
// that the cause of an Error can be ErrTooDeep itself and still carry that name.
type tooDeepError struct{}

func (tooDeepError) Error() string { return "glyph: nested too deeply" }

func (tooDeepError) Unwrap() error { return optionMaxDepth }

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

	offset int // the fault's place in the text, from which locate works out Line and Column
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

// Unwrap returns [ErrTooDeep], [ErrBase], the error of a type's own marshaler,
// an error that names any other limit of [Options] that was exceeded, or nil.
func (e *Error) Unwrap() error { return e.cause }

// errorf returns an Error with a reason and no place.
//
// Unexported functions return *Error so that their callers can add the place.
// An exported function must test for nil before it returns one as an error.
func errorf(format string, args ...any) *Error {
	return &Error{Reason: fmt.Sprintf(format, args...)}
}

func tooDeep(limit int) *Error {
	return errorf("nesting is deeper than %d (%s)", limit, optionMaxDepth).withCause(ErrTooDeep)
}

// overLimit returns an error for input that an option's limit refuses. The
// option's name ends the reason, and is the cause.
func overLimit(name option.Name, format string, args ...any) *Error {
	reason := fmt.Sprintf(format, args...)
	return errorf("%s (%s)", reason, name).withCause(name)
}

// withCause sets what Unwrap returns, and returns e.
func (e *Error) withCause(cause error) *Error {
	e.cause = cause
	return e
}

// at sets the byte offset of the fault, and returns e.
func (e *Error) at(offset int) *Error {
	e.offset = offset
	return e
}

// locate turns the offset into a line and column of text, and returns e.
func (e *Error) locate(text string) *Error {
	before := text[:e.offset]
	lineStart := strings.LastIndexByte(before, '\n') + 1
	e.Line = 1 + strings.Count(before, "\n")
	e.Column = 1 + utf8.RuneCountInString(before[lineStart:])
	return e
}

// prependStep puts a step in front of Path as the error leaves a container, and returns e.
func (e *Error) prependStep(s step) *Error {
	if e.cause == ErrTooDeep {
		// A path of MaxDepth steps would bury the reason.
		return e
	}
	e.Path = s.String() + e.Path
	return e
}

// excerpt quotes the start of s for an error's reason.
func excerpt(s string) string {
	// This is more than Excerpt shows, and saves copying a long text.
	const enough = 64
	return printable.Excerpt([]byte(s[:min(len(s), enough)]))
}
