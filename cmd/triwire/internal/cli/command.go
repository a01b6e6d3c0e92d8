// Package cli has what every command shares: exit statuses, messages on standard
// error, and the signals that stop a command or drain a server.
package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

// maxTypoDistance is how many letters may be wrong in a name for which a command is suggested.
const maxTypoDistance = 2

// A RunFunc is the body of a command.
type RunFunc = func(cmd *cobra.Command, args []string) error

// Action wraps the body of a command, so that its errors end the program with
// ExitFailure unless they have a status of their own.
func Action(run RunFunc) RunFunc {
	return func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if err == nil {
			return nil
		}
		if _, hasStatus := errors.AsType[exitError](err); hasStatus {
			return err
		}
		return WithStatus(err, ExitFailure)
	}
}

// Group returns a command that only holds others. Its example is that of the first.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use:                        name,
		Short:                      short,
		Example:                    commands[0].Example,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: maxTypoDistance,
		RunE:                       unknownCommand,
	}
	group.AddCommand(commands...)
	return group
}

// unknownCommand is the body of a group, which runs only if args name none of its commands.
func unknownCommand(group *cobra.Command, args []string) error {
	if len(args) == 0 {
		fmt.Fprintln(os.Stderr, group.UsageString())
		return errors.New("a command is required")
	}
	if suggestions := group.SuggestionsFor(args[0]); len(suggestions) > 0 {
		return fmt.Errorf("unknown command %q: did you mean %q?", args[0], suggestions[0])
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// RequireFlags makes it wrong usage to leave out the named flags, which cmd must already have.
func RequireFlags(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		err := cmd.MarkFlagRequired(name)
		cobra.CheckErr(err)
	}
}
