package gs1cmd

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1"
)

func New() *cobra.Command {
	return cli.Group("gs1", "Framed streams of state, patches and events", gs1DecodeCommand(), gs1EncodeCommand(), gs1ServeCommand(), gs1TailCommand())
}

const frameLineHelp = `A line is

  {"sid":1,"seq":5,"kind":"patch","payload":"...","crc":"8 hex","base":"64 hex","final":true}

An unknown kind is its number. payload_hex replaces payload when that is not
UTF-8. Absent fields are left out.`

func gs1DecodeCommand() *cobra.Command {
	maxPayload, maxHeader := bytesize.Size(64<<20), bytesize.Size(64<<10)
	cmd := &cobra.Command{
		Use:   "decode [FILE]",
		Short: "Print each frame as a JSON line",
		Long: "Reads text or binary frames and prints a JSON line for each. It checks framing\n" +
			"and CRCs, and stops at the first fault. " + frameLineHelp,
		Example: "  triwire gs1 decode events.gs1",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, func(w io.Writer, r io.Reader) error {
				printFrame := framePrinter(w)
				opts := &gs1.ReaderOptions{Format: gs1.Detect, MaxPayloadBytes: int(maxPayload), MaxHeaderBytes: int(maxHeader)}
				for f, err := range gs1.NewReader(r, opts).All() {
					if err == nil {
						err = printFrame(f)
					}
					if err != nil {
						return err
					}
				}
				return nil
			})
		}),
	}
	cmd.Flags().Var(&maxPayload, "max-payload", "the largest payload")
	cmd.Flags().Var(&maxHeader, "max-header", "the longest header line")
	return cmd
}

func gs1EncodeCommand() *cobra.Command {
	maxPayload, binary := bytesize.Size(64<<20), false
	cmd := &cobra.Command{
		Use:     "encode [FILE]",
		Short:   "Turn JSON lines into frames",
		Long:    "The reverse of decode. A crc or base is written only where the line has one,\nand a crc must be that of the payload. " + frameLineHelp,
		Example: `  echo '{"sid":1,"seq":0,"kind":"doc","payload":"{}"}' | triwire gs1 encode`,
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			opts := &gs1.WriterOptions{MaxPayloadBytes: int(maxPayload)}
			if binary {
				opts.Format = gs1.Binary
			}
			return input.Filter(args, func(w io.Writer, r io.Reader) error {
				frames := gs1.NewWriter(w, opts)
				longest := len(`\u0000`)*int(maxPayload) + 1<<10
				return input.EachLine(r, longest, "--max-payload", func(line []byte) error {
					f, err := parseFrameLine(line)
					if err != nil {
						return err
					}
					return frames.Write(f)
				})
			})
		}),
	}
	cmd.Flags().BoolVar(&binary, "binary", false, "write GS1-B")
	cmd.Flags().Var(&maxPayload, "max-payload", "the largest payload")
	return cmd
}
