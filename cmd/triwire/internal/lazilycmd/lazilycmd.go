// Package lazilycmd is "triwire lazily": it converts and replays messages, serves
// a graph, watches and writes one, and runs the signaling server.
package lazilycmd

import (
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// New returns the group of commands.
func New() *cobra.Command {
	return cli.Group("lazily", "Snapshots and Deltas of a reactive graph",
		convertCommand(),
		replayCommand(),
		serveCommand(),
		watchCommand(),
		setCommand(),
		signalCommand(),
	)
}
