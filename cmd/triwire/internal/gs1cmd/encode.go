package gs1cmd

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1"
)

// A line is longest if JSON escapes every byte of its payload.
const (
	maxEscapeLen   = len(`\u0000`)
	otherFieldsLen = bytesize.KiB
)

// An encoder is "gs1 encode".
type encoder struct {
	binary     bool
	maxPayload bytesize.Size
}

func encodeCommand() *cobra.Command {
	e := &encoder{maxPayload: defaultMaxPayload}
	cmd := &cobra.Command{
		Use:   "encode [FILE]",
		Short: "Turn JSON lines into frames",
		Long: `The reverse of decode. A crc or base is written only where the line has one,
and a crc must be that of the payload. ` + frameLineHelp,
		Example: `  echo '{"sid":1,"seq":0,"kind":"doc","payload":"{}"}' | triwire gs1 encode`,
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, e.encode)
		}),
	}
	cmd.Flags().BoolVar(&e.binary, "binary", false, "write GS1-B")
	cmd.Flags().Var(&e.maxPayload, "max-payload", "the largest payload")
	return cmd
}

func (e *encoder) encode(w io.Writer, r io.Reader) error {
	opts := &gs1.WriterOptions{MaxPayloadBytes: int(e.maxPayload)}
	if e.binary {
		opts.Format = gs1.Binary
	}
	frames := gs1.NewWriter(w, opts)

	maxLine := maxEscapeLen*int(e.maxPayload) + otherFieldsLen
	return input.EachLine(r, maxLine, "--max-payload", func(line []byte) error {
		frame, err := parseFrameLine(line)
		if err != nil {
			return err
		}
		return frames.Write(frame)
	})
}
