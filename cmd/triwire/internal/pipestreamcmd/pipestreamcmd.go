// Package pipestreamcmd is "triwire pipestream": it makes certificates, runs a
// processor, a gateway or a worker, sends documents, and looks after the parts
// that were deferred or that failed.
package pipestreamcmd

import (
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// New returns the group of commands.
func New() *cobra.Command {
	return cli.Group("pipestream", "Documents split over QUIC and gathered back",
		certsCommand(),
		serveCommand(),
		sendCommand(),
		claimCommand(),
		workerCommand(),
		failedCommand(),
		decodeCommand(),
	)
}
