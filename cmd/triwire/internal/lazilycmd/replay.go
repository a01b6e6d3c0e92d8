package lazilycmd

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/lazily"
)

func replayCommand() *cobra.Command {
	var opts lazily.ReceiverOptions
	maxFrame := defaultMaxFrame
	cmd := &cobra.Command{
		Use:   "replay [FILE]",
		Short: "Feed messages to a receiver, and print its graph",
		Long: `Feeds JSON messages, one a line, to a receiver, and prints its graph as one
Snapshot. Deltas that follow a gap are discarded until the next Snapshot.`,
		Example: "  triwire lazily replay messages.jsonl",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return input.Filter(args, func(w io.Writer, r io.Reader) error {
				return replay(w, r, &opts, int(maxFrame))
			})
		}),
	}
	cmd.Flags().BoolVar(&opts.Lenient, "lenient", false, lenientHelp)
	cmd.Flags().Var(&maxFrame, "max-frame", "the largest message")
	return cmd
}

// replay feeds each line of r to a new receiver, and then writes its graph to w.
func replay(w io.Writer, r io.Reader, opts *lazily.ReceiverOptions, maxFrame int) error {
	receiver := lazily.NewReceiver(opts)
	discardedDeltas := 0
	err := input.EachLine(r, maxFrame, "--max-frame", func(line []byte) error {
		discarded, err := applyLine(receiver, line)
		if discarded {
			discardedDeltas++
		}
		return err
	})
	if err != nil {
		return err
	}

	if discardedDeltas > 0 {
		cli.Warn("Deltas discarded: %d", discardedDeltas)
	}
	if receiver.Waiting() {
		cli.Warn("the receiver is waiting for a Snapshot, so its graph may be behind")
	}
	return writeMessage(w, lazily.JSON, lazily.Message{Snapshot: receiver.Snapshot()})
}

// applyLine gives receiver the message on one line, and reports whether that was
// a Delta which had to be discarded.
func applyLine(receiver *lazily.Receiver, line []byte) (discarded bool, err error) {
	message, err := lazily.JSON.Decode(line)
	switch {
	case errors.Is(err, lazily.ErrUnsupportedKind):
		return false, nil // A message of another kind does not concern the graph.
	case errors.Is(err, lazily.ErrUnsupportedOp):
		receiver.Gap()
		return true, nil
	case err != nil && !json.Valid(line):
		return false, fmt.Errorf("%w (each message has to be on one line)", err)
	case err != nil:
		return false, err
	}

	step, err := receiver.Apply(message)
	if err != nil {
		return false, err
	}
	return message.Delta != nil && !step.Applied, nil
}
