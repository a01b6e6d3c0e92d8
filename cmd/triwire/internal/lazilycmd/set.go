package lazilycmd

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/lazily"
)

// A setter is "lazily set".
type setter struct {
	replicaFlags
	value    string
	hasValue bool // whether --value was given, since it may be empty
	wait     time.Duration
}

func setCommand() *cobra.Command {
	s := new(setter)
	cmd := &cobra.Command{
		Use:   "set URL NODE [FILE]",
		Short: "Write a cell",
		Long: `Sets the cell NODE to the bytes of FILE, as they are, or to --value.

The protocol has no reply to a write, so the cell is read back, and the command fails
if it has not taken the value. If it cannot be read back, there is only a warning.`,
		Example: `  triwire lazily set tcp://127.0.0.1:7400 1 --value 42
  printf hello | triwire lazily set tcp://127.0.0.1:7400 2`,
		Args: cobra.RangeArgs(2, 3),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			s.hasValue = cmd.Flags().Changed("value")
			return s.run(cmd.Context(), args[0], args[1], args[2:])
		}),
	}
	s.addFlags(cmd)
	cmd.Flags().StringVar(&s.value, "value", "", "a number, truth value, text or JSON, to be encoded as the cell's tag says")
	cmd.Flags().DurationVar(&s.wait, "wait", 5*time.Second, "how long to wait for the cell to be read back")
	return cmd
}

func (s *setter) run(ctx context.Context, url, node string, fileArgs []string) error {
	id, err := strconv.ParseUint(node, 10, 64)
	if err != nil {
		return cli.UsageError("NODE has to be a number")
	}
	if s.hasValue && len(fileArgs) > 0 {
		return cli.UsageError("give FILE or --value, not both")
	}

	// The input is read before signals are caught, since a read of standard input cannot be interrupted.
	var payload []byte
	if !s.hasValue {
		payload, err = s.readPayload(fileArgs)
		if err != nil {
			return err
		}
	}

	ctx, stop := cli.Interruptible(ctx)
	defer stop()
	replica, err := s.dial(ctx, url, s.options())
	if err != nil {
		return err
	}
	writeErr := s.write(ctx, replica, lazily.NodeID(id), payload)

	// On a slow link the write may outlast --wait, and Close waits for it to arrive.
	closeErr := cli.UntilSignal(replica.Close)
	return cmp.Or(writeErr, closeErr)
}

func (s *setter) readPayload(args []string) ([]byte, error) {
	file, err := input.Open(args)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	limit := int64(s.maxFrame)
	payload, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(payload)) > limit {
		return nil, fmt.Errorf("the value is above the limit of %d bytes (--max-frame)", limit)
	}
	return payload, nil
}

// write sets a cell to --value, or else to payload, and reads the cell back.
func (s *setter) write(ctx context.Context, replica *lazily.Replica, id lazily.NodeID, payload []byte) error {
	if s.hasValue {
		var err error
		payload, err = s.encodeValue(replica, id)
		if err != nil {
			return err
		}
	}
	if err := replica.Write(ctx, lazily.Node{ID: id, Value: lazily.Payload(payload)}); err != nil {
		return err
	}
	return s.confirm(ctx, replica, id, payload)
}

// encodeValue encodes --value as the tag of the cell says.
func (s *setter) encodeValue(replica *lazily.Replica, id lazily.NodeID) ([]byte, error) {
	node, readable := replica.Node(id)
	if !readable {
		return nil, fmt.Errorf("--value needs the tag of node %d, which is not there or may not be read", id)
	}
	format, ok := valueFormats[node.TypeTag]
	if !ok {
		return nil, fmt.Errorf("--value cannot encode the tag %q: give the bytes in a file", node.TypeTag)
	}
	return format.parse(s.value)
}

// confirm checks that the cell has payload. It asks for a Snapshot, which the
// producer makes only after it has dealt with the write.
func (s *setter) confirm(ctx context.Context, replica *lazily.Replica, id lazily.NodeID, payload []byte) error {
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	resyncErr := replica.Resync(ctx)

	// A Delta may have brought the value, even if no Snapshot came.
	node, readable := replica.Node(id)
	hasPayload := readable && !node.Value.Opaque && bytes.Equal(node.Value.Payload, payload)
	if hasPayload {
		return nil
	}

	if errors.Is(resyncErr, context.DeadlineExceeded) {
		cli.Warn("the write was sent, and the producer has not answered within --wait")
		return nil
	}
	if resyncErr != nil {
		return fmt.Errorf("the write was sent, and then: %w", resyncErr)
	}
	if !readable {
		cli.Warn("the write was sent, and cannot be checked: node %d is not there or may not be read", id)
		return nil
	}
	return fmt.Errorf("node %d does not have the value: the write was refused, or another came after it", id)
}
