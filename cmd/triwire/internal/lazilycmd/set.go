package lazilycmd

import (
	"bytes"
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

type setter struct {
	replicaFlags
	value *string
	wait  time.Duration
}

func setCommand() *cobra.Command {
	s, value := new(setter), new(string)
	cmd := &cobra.Command{
		Use:   "set URL NODE [FILE]",
		Short: "Write a cell",
		Long: `Sets the cell NODE to the bytes of FILE, as they are, or to --value.

The protocol has no reply to a write, so the cell is read back, and the command fails
if it has not taken the value. If it cannot be read back, there is only a warning.`,
		Example: "  triwire lazily set tcp://127.0.0.1:7400 1 --value 42\n  printf hello | triwire lazily set tcp://127.0.0.1:7400 2",
		Args:    cobra.RangeArgs(2, 3),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			id, err := strconv.ParseUint(args[1], 10, 64)
			if err != nil {
				return cli.UsageError("NODE has to be a number")
			}
			var payload []byte
			if !cmd.Flags().Changed("value") {
				payload, err = s.read(args[2:])
			} else if s.value = value; len(args) > 2 {
				err = cli.UsageError("give FILE or --value, not both")
			}
			if err != nil {
				return err
			}
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			return s.run(ctx, args[0], lazily.NodeID(id), payload)
		}),
	}
	s.addFlags(cmd)
	cmd.Flags().StringVar(value, "value", "", "a number, truth value, text or JSON, to be encoded as the cell's tag says")
	cmd.Flags().DurationVar(&s.wait, "wait", 5*time.Second, "how long to wait for the cell to be read back")
	return cmd
}

func (s *setter) read(args []string) (payload []byte, err error) {
	err = input.Filter(args, func(_ io.Writer, r io.Reader) error {
		if payload, err = io.ReadAll(io.LimitReader(r, int64(s.maxFrame)+1)); int64(len(payload)) > int64(s.maxFrame) {
			return fmt.Errorf("the value is above the limit of %d bytes (--max-frame)", s.maxFrame)
		}
		return err
	})
	return payload, err
}

func (s *setter) run(ctx context.Context, url string, id lazily.NodeID, payload []byte) error {
	replica, err := s.dial(ctx, url)
	if err != nil {
		return err
	}
	defer replica.Close()
	if s.value != nil {
		n, readable := replica.Node(id)
		if !readable {
			return fmt.Errorf("--value needs the tag of node %d, which is not there or may not be read", id)
		} else if spellings[n.TypeTag].parse == nil {
			return fmt.Errorf("--value cannot encode the tag %q: give the bytes in a file", n.TypeTag)
		} else if payload, err = spellings[n.TypeTag].parse(*s.value); err != nil {
			return err
		}
	}
	if err := replica.Write(ctx, lazily.Node{ID: id, Value: lazily.Payload(payload)}); err != nil {
		return err
	}
	return s.confirm(ctx, replica, id, payload)
}

// confirm goes by a Snapshot, which the producer makes after it has dealt with the write.
func (s *setter) confirm(ctx context.Context, replica *lazily.Replica, id lazily.NodeID, payload []byte) error {
	patience, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	err := replica.Resync(patience)
	switch n, readable := replica.Node(id); {
	case readable && !n.Value.Opaque && bytes.Equal(n.Value.Payload, payload):
	case errors.Is(err, context.DeadlineExceeded):
		cli.Warn("the write was sent, and the producer has not answered within --wait")
	case err != nil:
		return fmt.Errorf("the write was sent, and then: %w", err)
	case readable:
		return fmt.Errorf("node %d does not have the value: the write was refused, or another came after it", id)
	default:
		cli.Warn("the write was sent, and cannot be checked: node %d is not there or may not be read", id)
	}
	return nil
}
