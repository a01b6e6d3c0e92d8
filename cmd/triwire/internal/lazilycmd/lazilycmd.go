package lazilycmd

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/lazily"
)

func New() *cobra.Command {
	return cli.Group("lazily", "Snapshots and Deltas of a reactive graph", convertCommand(), replayCommand(),
		lazilyServeCommand(), watchCommand(), setCommand(), signalCommand())
}

// A codecFlag is a flag that names a lazily codec.
type codecFlag struct {
	lazily.Codec
	set bool
}

func (c *codecFlag) Set(name string) error {
	c.set = true
	return c.UnmarshalText([]byte(name))
}

func (c *codecFlag) String() string {
	if !c.set {
		return ""
	}
	return c.Codec.String()
}

func (*codecFlag) Type() string { return "codec" }

func convertCommand() *cobra.Command {
	var from, to codecFlag
	maxFrame := bytesize.Size(16 << 20)
	cmd := &cobra.Command{
		Use:     "convert --from CODEC --to CODEC [FILE]",
		Short:   "Encode one message again, in canonical form",
		Example: "  triwire lazily convert --from json --to postcard snapshot.json > snapshot.bin",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, func(w io.Writer, r io.Reader) error {
				m, err := readMessage(r, from.Codec, int64(maxFrame))
				if err != nil {
					return err
				}
				return writeMessage(w, to.Codec, m)
			})
		}),
	}
	cmd.Flags().Var(&from, "from", "the input's codec: json, binary or postcard")
	cmd.Flags().Var(&to, "to", "the output's codec: json, binary or postcard")
	cmd.Flags().Var(&maxFrame, "max-frame", "the largest message")
	cli.RequireFlags(cmd, "from", "to")
	return cmd
}

func readMessage(r io.Reader, codec lazily.Codec, limit int64) (lazily.Message, error) {
	if codec == lazily.JSON {
		r = input.SavedText(r)
	}
	b, err := io.ReadAll(io.LimitReader(r, limit+1))
	switch {
	case err != nil:
	case int64(len(b)) > limit:
		err = fmt.Errorf("the message is above the limit of %d bytes (--max-frame)", limit)
	case codec == lazily.JSON:
		err = input.CheckText(b)
	}
	if err != nil {
		return lazily.Message{}, err
	}
	m, err := codec.Decode(b)
	if fault, ok := errors.AsType[*lazily.DecodeError](err); ok && codec == lazily.JSON {
		err = fmt.Errorf("line %d: %w", 1+bytes.Count(b[:fault.Offset], []byte("\n")), err)
	}
	return m, err
}

func writeMessage(w io.Writer, codec lazily.Codec, m lazily.Message) error {
	b, err := codec.Append(nil, m)
	if err != nil {
		return err
	}
	if codec == lazily.JSON {
		b = append(b, '\n')
	}
	_, err = w.Write(b)
	return err
}

func replayCommand() *cobra.Command {
	var opts lazily.ReceiverOptions
	maxFrame := bytesize.Size(16 << 20)
	cmd := &cobra.Command{
		Use:   "replay [FILE]",
		Short: "Feed messages to a receiver, and print its graph",
		Long: "Feeds JSON messages, one a line, to a receiver, and prints its graph as one\n" +
			"Snapshot. Deltas that follow a gap are discarded until the next Snapshot.",
		Example: "  triwire lazily replay messages.jsonl",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, func(w io.Writer, r io.Reader) error { return replay(w, r, &opts, int(maxFrame)) })
		}),
	}
	cmd.Flags().BoolVar(&opts.Lenient, "lenient", false, "accept repeated Deltas, skipped epochs and a missing first Snapshot")
	cmd.Flags().Var(&maxFrame, "max-frame", "the largest message")
	return cmd
}

func replay(w io.Writer, r io.Reader, opts *lazily.ReceiverOptions, maxFrame int) error {
	receiver, discarded := lazily.NewReceiver(opts), 0
	err := input.EachLine(r, maxFrame, "--max-frame", func(line []byte) error {
		m, err := lazily.JSON.Decode(line)
		switch {
		case errors.Is(err, lazily.ErrUnsupportedKind):
			return nil
		case errors.Is(err, lazily.ErrUnsupportedOp):
			receiver.Gap()
			discarded++
			return nil
		case err != nil && !json.Valid(line):
			return fmt.Errorf("%w (each message has to be on one line)", err)
		case err != nil:
			return err
		}
		step, err := receiver.Apply(m)
		if m.Delta != nil && !step.Applied {
			discarded++
		}
		return err
	})
	if err != nil {
		return err
	}
	if discarded > 0 {
		cli.Warn("Deltas discarded: %d", discarded)
	}
	if receiver.Waiting() {
		cli.Warn("the receiver is waiting for a Snapshot, so its graph may be behind")
	}
	return writeMessage(w, lazily.JSON, lazily.Message{Snapshot: receiver.Snapshot()})
}
