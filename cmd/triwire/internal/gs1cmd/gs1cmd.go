// Package gs1cmd is "triwire gs1": it turns frames into JSON lines and back,
// publishes a feed, and follows one.
package gs1cmd

import (
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/gs1"
)

// The defaults of --max-payload and --max-header.
const (
	defaultMaxPayload bytesize.Size = 64 * bytesize.MiB
	defaultMaxHeader  bytesize.Size = 64 * bytesize.KiB
)

// New returns the group of commands.
func New() *cobra.Command {
	return cli.Group("gs1", "Framed streams of state, patches and events",
		decodeCommand(),
		encodeCommand(),
		serveCommand(),
		tailCommand(),
	)
}

// readerFlags are the limits of a command that reads frames from its input.
type readerFlags struct {
	maxPayload bytesize.Size
	maxHeader  bytesize.Size
}

func (f *readerFlags) addFlags(cmd *cobra.Command) {
	f.maxPayload = defaultMaxPayload
	f.maxHeader = defaultMaxHeader
	cmd.Flags().Var(&f.maxPayload, "max-payload", "the largest payload")
	cmd.Flags().Var(&f.maxHeader, "max-header", "the longest header line")
}

// options returns those of a reader that takes text and binary frames alike.
func (f *readerFlags) options() *gs1.ReaderOptions {
	return &gs1.ReaderOptions{
		Format:          gs1.Detect,
		MaxPayloadBytes: int(f.maxPayload),
		MaxHeaderBytes:  int(f.maxHeader),
	}
}
