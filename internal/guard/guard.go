// Package guard runs an application's code on a goroutine of the library, where
// a panic would otherwise end the process. The panic becomes an error that has
// its stack, and fails only the work that made the call.
package guard

import (
	"fmt"
	"runtime/debug"
)

// A PanicError reports that the application's code panicked or ended its goroutine.
type PanicError struct {
	// Name says what was called, such as "Options.Authorize".
	Name string
	// Value is what was passed to panic. It is nil after runtime.Goexit.
	Value any
	// Stack is the goroutine's stack at that moment.
	Stack []byte
}

// Error returns the summary and then the stack. It is for this process alone: a
// peer must be shown neither the stack nor the value.
func (e *PanicError) Error() string {
	return fmt.Sprintf("%s\n\n%s", e.Summary(), e.Stack)
}

// Summary returns the message without the stack.
func (e *PanicError) Summary() string {
	if e.Value == nil {
		return e.Name + " ended its goroutine"
	}
	return fmt.Sprintf("%s panicked: %v", e.Name, e.Value)
}

// Redacted returns what a peer may be told, which is only the name.
func (e *PanicError) Redacted() string {
	return e.Name + " panicked"
}

// Run calls f. If f panics or calls runtime.Goexit, Run calls crashed. A Goexit
// cannot be stopped, so Run does not return after one, and crashed has to do
// whatever the caller would have done.
func Run(name string, f func(), crashed func(*PanicError)) {
	returned := false
	defer func() {
		if returned {
			return
		}
		value := recover()
		crashed(&PanicError{Name: name, Value: value, Stack: debug.Stack()})
	}()
	f()
	returned = true
}

// Call returns the error of f, or a [*PanicError] if f panics. A runtime.Goexit
// passes through it: where that would leave others waiting, use [Run] or [Isolate].
func Call(name string, f func() error) error {
	var err error
	Run(name, func() { err = f() }, func(crash *PanicError) { err = crash })
	return err
}

// Value is [Call] for a function that also has a result.
func Value[T any](name string, f func() (T, error)) (T, error) {
	var result T
	var err error
	Run(name, func() { result, err = f() }, func(crash *PanicError) { err = crash })
	return result, err
}

// Isolate is [Call] on a goroutine of its own, so that it returns even after a runtime.Goexit.
func Isolate(name string, f func() error) error {
	done := make(chan error, 1)
	go Run(name, func() { done <- f() }, func(crash *PanicError) { done <- crash })
	return <-done
}
