package graph

import (
	"errors"
	"fmt"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

var (
	// ErrCycle matches the error of a computation that needs its own result.
	ErrCycle = errors.New("it depends on itself")
	// ErrDisposed matches the error of using a node that has been disposed of.
	ErrDisposed = errors.New("it has been disposed of")

	errIDTaken = errors.New("its ID is taken")
)

// An Error is the failure of a node, and so of all that read it.
type Error struct {
	// Node is the node in which the failure arose.
	Node lazily.NodeID
	// Err is the cause. After a panic, [errors.Unwrap] of it has the stack in its text.
	Err error
}

func (e *Error) Error() string { return fmt.Sprintf("graph: node %d: %v", e.Node, e.Err) }

func (e *Error) Unwrap() error { return e.Err }

// causeOf returns err without the Error around it, so that it can be reported afresh.
func causeOf(err error) error {
	if e, ok := err.(*Error); ok {
		return e.Err
	}
	return err
}

// reportLocked returns an Error for a node, and has OnError told of it once the graph is unlocked.
func (g *Graph) reportLocked(id lazily.NodeID, cause error) error {
	err := &Error{Node: id, Err: cause}
	if g.opts.OnError != nil {
		g.afterUnlock = append(g.afterUnlock, func() { g.opts.OnError(err) })
	}
	return err
}

// A panicError is a panic in the application's code. Its text is one line, since every
// reader of the node repeats it, and the error that it wraps has the stack.
type panicError struct {
	crash *guard.PanicError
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
	guard.Run(name, func() { err = f() }, func(crash *guard.PanicError) { err = panicError{crash} })
	return err
}
