package main

import (
	"cmp"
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

func main() { os.Exit(cli.Execute(newRoot())) }

func newRoot() *cobra.Command {
	root := cli.Group("triwire", "Try, debug and run GS1, PipeStream and lazily",
		democmd.New(),
		gs1cmd.New(),
		glyphcmd.New(),
		lazilycmd.New(),
		pipestreamcmd.New(),
		&cobra.Command{
			Use: "version", Short: "Print the version", Example: "  triwire version", Args: cobra.NoArgs,
			RunE: cli.Action(func(*cobra.Command, []string) error {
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
