package graph

import (
	"errors"
	"fmt"

	"github.com/triwire/triwire/lazily"
)

var (
	// ErrCycle matches the error of a computation that needs its own result.
	ErrCycle = errors.New("it depends on itself")
	// ErrDisposed matches the error of using a node that has been disposed of.
	ErrDisposed = errors.New("it has been disposed of")

	errIDTaken = errors.New("its ID is taken")
	errExited  = errors.New("its goroutine exited")
)

// An Error is the failure of a node, and so of all that read it.
type Error struct {
	// Node is the node in which the failure arose.
	Node lazily.NodeID
	Err  error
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

func panicked(v any) error { return fmt.Errorf("panic: %v", v) }

// protect calls the application's code, and returns a panic in it as an error.
func protect(f func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = panicked(v)
		}
	}()
	return f()
}
