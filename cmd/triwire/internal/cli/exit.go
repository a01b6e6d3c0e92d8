package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

// The exit statuses, other than 0 for success.
const (
	ExitFailure = 1
	ExitUsage   = 2
	ExitPartial = 3
)

// An exitError is an error with its exit status.
type exitError struct {
	error
	status int
}

func (e exitError) Unwrap() error { return e.error }

// WithStatus returns an error that has the text of err, and ends the program with status.
func WithStatus(err error, status int) error {
	return exitError{error: err, status: status}
}

// UsageError formats an error that ends the program with ExitUsage.
func UsageError(format string, args ...any) error {
	return WithStatus(fmt.Errorf(format, args...), ExitUsage)
}

// Execute runs the command that the program's arguments name, prints its error
// if it has one, and returns the exit status.
func Execute(root *cobra.Command) int {
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}

	// An error without a status did not come from an Action, so it is about the command line.
	status := ExitUsage
	if exit, ok := errors.AsType[exitError](err); ok {
		status = exit.status
	}

	Warn("%v", err)
	if status == ExitUsage {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
	return status
}
