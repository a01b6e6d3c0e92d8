package gs1cmd

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1"
)

// A decoder is "gs1 decode".
type decoder struct {
	reader readerFlags
}

func decodeCommand() *cobra.Command {
	d := new(decoder)
	cmd := &cobra.Command{
		Use:   "decode [FILE]",
		Short: "Print each frame as a JSON line",
		Long: `Reads text or binary frames and prints a JSON line for each. It checks framing
and CRCs, and stops at the first fault. ` + frameLineHelp,
		Example: "  triwire gs1 decode events.gs1",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, d.decode)
		}),
	}
	d.reader.addFlags(cmd)
	return cmd
}

func (d *decoder) decode(w io.Writer, r io.Reader) error {
	printFrame := framePrinter(w)
	for frame, err := range gs1.NewReader(r, d.reader.options()).All() {
		if err != nil {
			return err
		}
		if err := printFrame(frame); err != nil {
			return err
		}
	}
	return nil
}
