package graph

import (
	"errors"
	"fmt"
	"path"
	"runtime"
	"strings"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

var (
	// ErrCycle matches the error of a computation that needs its own result.
	ErrCycle = errors.New("it depends on itself")
	// ErrDisposed matches the error of using a node that has been disposed of.
	ErrDisposed = errors.New("it has been disposed of")
	// ErrUnsettled matches the error of an effect that goes on changing what it reads.
	// What it last gave [Tracker.After] is not called, and it runs again at the next change.
	ErrUnsettled = errors.New("its feedback does not settle")

	errIDTaken = errors.New("its ID is taken")
)

// An Error is the failure of a node, and so of all that read it.
type Error struct {
	// Node is the node in which the failure arose, or 0 if that has no ID.
	Node lazily.NodeID
	// Key is that node's key, if it has one.
	Key string
	// Err is the cause. After a panic, [errors.Unwrap] of it has the stack in its text.
	Err error
}

// Error names the node, by its key too, and gives the place of a panic.
func (e *Error) Error() string {
	text := "graph"
	if e.Node != 0 || e.Key != "" {
		text += ": node"
	}
	if e.Node != 0 {
		text += fmt.Sprintf(" %d", e.Node)
	}
	if e.Key != "" {
		text += fmt.Sprintf(" %.*q", maxQuotedKey, e.Key)
	}
	text += fmt.Sprintf(": %v", e.Err)

	if crash, ok := e.Err.(panicError); ok && crash.place != "" {
		text += ", at " + crash.place
	}
	return text
}

// maxQuotedKey is the length of the longest valid key. One that was refused may have any.
const maxQuotedKey = 1024

func (e *Error) Unwrap() error { return e.Err }

// causeOf returns err without the Error around it, so that it can be reported afresh.
func causeOf(err error) error {
	if e, ok := err.(*Error); ok {
		return e.Err
	}
	return err
}

func (n *node) newError(cause error) error {
	return &Error{Node: n.ID(), Key: n.key, Err: cause}
}

// report returns an Error of the node, and has OnError told of it. g.mu must be held.
func (n *node) report(cause error) error {
	err := n.newError(cause)
	n.g.tellLocked(n, err)
	return err
}

// tellLocked has OnError told of an error of n, once the graph is unlocked.
func (g *Graph) tellLocked(n *node, err error) {
	if g.opts.OnError != nil {
		g.calls = append(g.calls, &call{node: n, err: err})
	}
}

// A panicError is a panic in the application's code. Its text is one line, since every
// reader of the node repeats it, and the error that it wraps has the stack.
type panicError struct {
	crash *guard.PanicError
	place string // This is a file and a line, or empty.
}

// newPanicError has to be called while the stack still has the panic's frames, as guard.Run does.
func newPanicError(crash *guard.PanicError) panicError {
	return panicError{crash: crash, place: placeOfPanic()}
}

// placeOfPanic returns the innermost line below the panic that is the application's own.
func placeOfPanic() string {
	const maxFrames = 48
	pcs := make([]uintptr, maxFrames)
	frames := runtime.CallersFrames(pcs[:runtime.Callers(1, pcs)])
	self, more := frames.Next()
	ourFolder := path.Dir(self.File)

	belowPanic := false
	for more {
		var frame runtime.Frame
		frame, more = frames.Next()
		isRuntime := strings.HasPrefix(frame.Function, "runtime.") || strings.HasPrefix(frame.Function, "internal/")
		isOurs := path.Dir(frame.File) == ourFolder && !strings.HasSuffix(frame.File, "_test.go")
		if belowPanic && !isRuntime && !isOurs {
			return fmt.Sprintf("%s:%d", path.Base(frame.File), frame.Line)
		}
		belowPanic = belowPanic || frame.Function == "runtime.gopanic"
	}
	return ""
}

func (e panicError) Error() string {
	if e.crash.Value == nil {
		return "its goroutine exited"
	}
	return fmt.Sprintf("panic: %v", e.crash.Value)
}

func (e panicError) Unwrap() error { return e.crash }

// callGuarded returns the error of f, or a panicError if f panics. name says what f calls.
func callGuarded(name string, f func() error) error {
	var err error
	guard.Run(name, func() { err = f() }, func(crash *guard.PanicError) { err = newPanicError(crash) })
	return err
}
