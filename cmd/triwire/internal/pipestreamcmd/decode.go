package pipestreamcmd

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/dissect"
)

// The most that two ends can negotiate.
const (
	maxLayer = 2
	maxDepth = 7
)

// A decoder is "pipestream decode".
type decoder struct {
	limits pipestream.Limits
}

func decodeCommand() *cobra.Command {
	d := new(decoder)
	cmd := &cobra.Command{
		Use:   "decode control|entity [FILE]",
		Short: "Dissect the bytes of one stream",
		Long: `Prints a JSON line for each frame of a control stream, or for the header of an
entity stream, whose payload is then verified.`,
		Example:   "  triwire pipestream decode control stream0.bin",
		ValidArgs: []string{"control", "entity"},
		Args:      cobra.RangeArgs(1, 2),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return d.run(args[0], args[1:])
		}),
	}
	cmd.Flags().IntVar(&d.limits.Layer, "layers", maxLayer, "the highest layer negotiated")
	cmd.Flags().IntVar(&d.limits.MaxDepth, "max-depth", maxDepth, "the depth negotiated")
	return cmd
}

func (d *decoder) run(kind string, fileArgs []string) error {
	if d.limits.Layer < 0 || d.limits.Layer > maxLayer {
		return cli.UsageError("--layers must be 0, 1 or 2")
	}
	if d.limits.MaxDepth < 0 || d.limits.MaxDepth > maxDepth {
		return cli.UsageError("--max-depth must be from 0 to %d", maxDepth)
	}

	switch kind {
	case "control":
		return input.Filter(fileArgs, d.decodeControl)
	case "entity":
		return input.Filter(fileArgs, d.decodeEntity)
	}
	return cli.UsageError("the kind of stream is control or entity, not %q", kind)
}

func (d *decoder) decodeControl(w io.Writer, r io.Reader) error {
	return dissect.Control(w, r, d.limits)
}

func (d *decoder) decodeEntity(w io.Writer, r io.Reader) error {
	return dissect.Entity(w, r, d.limits)
}
