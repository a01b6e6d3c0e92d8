package lazilycmd

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
)

// A converter is "lazily convert".
type converter struct {
	from     codecFlag
	to       codecFlag
	maxFrame bytesize.Size
}

func convertCommand() *cobra.Command {
	c := &converter{maxFrame: defaultMaxFrame}
	cmd := &cobra.Command{
		Use:     "convert --from CODEC --to CODEC [FILE]",
		Short:   "Encode one message again, in canonical form",
		Example: "  triwire lazily convert --from json --to postcard snapshot.json > snapshot.bin",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, c.convert)
		}),
	}
	flags := cmd.Flags()
	flags.Var(&c.from, "from", "the input's codec: json, binary or postcard")
	flags.Var(&c.to, "to", "the output's codec: json, binary or postcard")
	flags.Var(&c.maxFrame, "max-frame", "the largest message")
	cli.RequireFlags(cmd, "from", "to")
	return cmd
}

func (c *converter) convert(w io.Writer, r io.Reader) error {
	message, err := readMessage(r, c.from.Codec, int64(c.maxFrame))
	if err != nil {
		return err
	}
	return writeMessage(w, c.to.Codec, message)
}
