package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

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

func WithStatus(err error, status int) error { return exitError{err, status} }

func UsageError(format string, args ...any) error {
	return WithStatus(fmt.Errorf(format, args...), ExitUsage)
}

func Execute(root *cobra.Command) int {
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	// What did not come from an action is cobra's verdict on the command line.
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
