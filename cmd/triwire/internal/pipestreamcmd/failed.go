package pipestreamcmd

import (
	"context"
	"encoding/json"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/natsclient"
	"github.com/triwire/triwire/pipestream/pipenats"
	"github.com/triwire/triwire/pipestream/stage"
)

const (
	exampleNATSFlag = " --nats nats://127.0.0.1:4222"
	examplePartID   = " V5WZ3BQ4K2XJ7HN6C2MDRYTLAE"
)

func failedCommand() *cobra.Command {
	list := &cobra.Command{
		Use:     "list --nats URL",
		Short:   "Print each as a JSON line",
		Example: "  triwire pipestream failed list" + exampleNATSFlag,
		Args:    cobra.NoArgs,
	}
	setQueueAction(list, listFailed)

	resend := &cobra.Command{
		Use:     "resend --nats URL ID",
		Short:   "Queue one again, and print its result",
		Example: "  triwire pipestream failed resend" + exampleNATSFlag + examplePartID + " > part.out",
		Args:    cobra.ExactArgs(1),
	}
	setQueueAction(resend, resendFailed)

	drop := &cobra.Command{
		Use:     "drop --nats URL ID",
		Short:   "Delete one",
		Example: "  triwire pipestream failed drop" + exampleNATSFlag + examplePartID,
		Args:    cobra.ExactArgs(1),
	}
	setQueueAction(drop, dropFailed)

	return cli.Group("failed", "Parts that used up their deliveries to workers", list, resend, drop)
}

// A queueAction is what a command does with its arguments, once the queue is open.
type queueAction func(ctx context.Context, queue *pipenats.Queue, args []string) error

// setQueueAction gives cmd the flags that name a broker, and a body that opens
// the queue there and runs action.
func setQueueAction(cmd *cobra.Command, action queueAction) {
	var broker natsclient.Flags
	broker.AddFlags(cmd)
	cli.RequireFlags(cmd, "nats")

	cmd.RunE = cli.Action(func(cmd *cobra.Command, args []string) error {
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		queue, closeQueue, err := openQueue(ctx, &broker, pipenats.Options{})
		if err != nil {
			return err
		}
		defer closeQueue()
		return action(ctx, queue, args)
	})
}

// A failedLine is what "failed list" prints for each part.
type failedLine struct {
	ID      string    `json:"id"`
	Time    time.Time `json:"time"`
	Session string    `json:"session"`
	DocID   string    `json:"doc_id,omitempty"`
	Path    string    `json:"path,omitempty"`
	Entity  string    `json:"entity"`
	Size    int64     `json:"size"`
}

func newFailedLine(part pipenats.FailedPart) failedLine {
	entity := part.Entity
	path, _ := entity.Lookup(stage.KeyPath)
	return failedLine{
		ID:      part.ID,
		Time:    part.Time.UTC(),
		Session: entity.Peer.Session,
		DocID:   entity.DocID,
		Path:    path,
		Entity:  entity.ID.String(),
		Size:    entity.Size,
	}
}

func listFailed(ctx context.Context, queue *pipenats.Queue, _ []string) error {
	lines := json.NewEncoder(os.Stdout)
	for part, err := range queue.Failed(ctx) {
		// An error that comes with an ID concerns that part alone.
		if err != nil && part.ID != "" {
			cli.Warn("%s: %v", part.ID, err)
			continue
		}
		if err != nil {
			return err
		}
		if err := lines.Encode(newFailedLine(part)); err != nil {
			return err
		}
	}
	return nil
}

func resendFailed(ctx context.Context, queue *pipenats.Queue, args []string) error {
	_, err := queue.Resend(ctx, os.Stdout, args[0])
	return err
}

func dropFailed(ctx context.Context, queue *pipenats.Queue, args []string) error {
	return queue.Drop(ctx, args[0])
}
