package main

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/democmd"
	"github.com/triwire/triwire/cmd/triwire/internal/glyphcmd"
	"github.com/triwire/triwire/cmd/triwire/internal/gs1cmd"
	"github.com/triwire/triwire/cmd/triwire/internal/lazilycmd"
	"github.com/triwire/triwire/cmd/triwire/internal/pipestreamcmd"
)

func main() {
	os.Exit(cli.Execute(newRoot()))
}

// newRoot assembles the whole tree of commands.
func newRoot() *cobra.Command {
	root := cli.Group("triwire", "Try, debug and run GS1, PipeStream and lazily",
		democmd.New(),
		gs1cmd.New(),
		glyphcmd.New(),
		lazilycmd.New(),
		pipestreamcmd.New(),
		versionCommand(),
	)
	root.Version = version()

	// cli.Execute prints the error, and points to --help for the usage.
	root.SilenceErrors = true
	root.SilenceUsage = true

	// Every command has an example, the one that cobra adds too.
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		if cmd.Name() == "completion" {
			cmd.Example = "  source <(triwire completion bash)"
		}
	}
	return root
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  triwire version",
		Args:    cobra.NoArgs,
		RunE: cli.Action(func(*cobra.Command, []string) error {
			_, err := fmt.Println("triwire", version(), runtime.Version())
			return err
		}),
	}
}

// version returns the version of the module that this program was built from.
func version() string {
	info, ok := debug.ReadBuildInfo()
	if !ok || info.Main.Version == "" {
		return "(devel)"
	}
	return info.Main.Version
}
