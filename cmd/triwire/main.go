package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/printable"
)

const (
	exitFailure = 1
	exitUsage   = 2
	exitPartial = 3
)

// An exitError is an error with its exit status.
type exitError struct {
	error
	status int
}

func usageError(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitUsage}
}

func main() { os.Exit(run()) }

func run() int {
	cmd, err := newRoot().ExecuteC()
	if err == nil {
		return 0
	}
	// What did not come from an action is cobra's verdict on the command line.
	status := exitUsage
	if exit, ok := errors.AsType[exitError](err); ok {
		status = exit.status
	}
	warn("%v", err)
	if status == exitUsage {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
	return status
}

// flagNames turns the library's options, in its errors, into the flags that set them.
var flagNames = strings.NewReplacer(
	"ReaderOptions.MaxPayloadBytes", "--max-payload",
	"WriterOptions.MaxPayloadBytes", "--max-payload",
	"ReaderOptions.MaxHeaderBytes", "--max-header",
	"Options.MaxPayloadBytes", "--max-payload",
	"Options.MaxDepth", "--max-depth",
	"Options.MaxTableBytes", "--max-size",
	"Options.MaxValues", "--max-values",
	"Options.MaxEntityBytes", "--max-entity",
	"Options.MaxSIDs", "--max-sids",
	"Options.RetryFor", "--retry-for",
	"Options.MaxFrameBytes", "--max-frame",
	"pipenats.Options.MaxDeliveries", "--max-deliveries",
	"Options.Codec", "--codec",
	"Options.Session", "--session",
	"Options.NoHandshake", "--no-handshake",
)

// warn prints one line, whatever a peer or a file name has put in it.
func warn(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "triwire:", printable.String(flagNames.Replace(fmt.Sprintf(format, args...))))
}

// action makes a command's body of f, whose errors are failures unless they say otherwise.
func action(f func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := f(cmd, args)
		if _, ok := errors.AsType[exitError](err); ok || err == nil {
			return err
		}
		return exitError{err, exitFailure}
	}
}

// group makes a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Example: commands[0].Example, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				fmt.Fprintln(os.Stderr, cmd.UsageString())
				return errors.New("a command is required")
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q: did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

func newRoot() *cobra.Command {
	root := group("triwire", "Try, debug and run GS1, PipeStream and lazily",
		demoCommand(),
		group("gs1", "Framed streams of state, patches and events", gs1DecodeCommand(), gs1EncodeCommand(), gs1ServeCommand(), gs1TailCommand()),
		group("glyph", "The language of GS1's payloads", canonCommand(), hashCommand(), jsonCommand(), patchCommand(), diffCommand()),
		group("lazily", "Snapshots and Deltas of a reactive graph", convertCommand(), replayCommand(),
			lazilyServeCommand(), watchCommand(), setCommand(), signalCommand()),
		group("pipestream", "Documents split over QUIC and gathered back", certsCommand(), serveCommand(), sendCommand(), claimCommand(),
			workerCommand(), failedCommand(), dissectCommand()),
		&cobra.Command{
			Use: "version", Short: "Print the version", Example: "  triwire version", Args: cobra.NoArgs,
			RunE: action(func(*cobra.Command, []string) error {
				_, err := fmt.Println("triwire", version(), runtime.Version())
				return err
			}),
		},
	)
	root.Version, root.SilenceErrors, root.SilenceUsage = version(), true, true
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		if cmd.Name() == "completion" {
			cmd.Example = "  source <(triwire completion bash)"
		}
	}
	return root
}

func version() string {
	var v string
	if info, ok := debug.ReadBuildInfo(); ok {
		v = info.Main.Version
	}
	return cmp.Or(v, "(devel)")
}

func requireFlags(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
}
