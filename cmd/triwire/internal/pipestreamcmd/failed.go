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

func failedCommand() *cobra.Command {
	const flags = " --nats nats://127.0.0.1:4222"
	return cli.Group("failed", "Parts that used up their deliveries to workers",
		withQueue(listFailed, &cobra.Command{
			Use: "list --nats URL", Short: "Print each as a JSON line", Example: "  triwire pipestream failed list" + flags, Args: cobra.NoArgs,
		}),
		withQueue(func(ctx context.Context, q *pipenats.Queue, args []string) error {
			_, err := q.Resend(ctx, os.Stdout, args[0])
			return err
		}, &cobra.Command{
			Use: "resend --nats URL ID", Short: "Queue one again, and print its result", Args: cobra.ExactArgs(1),
			Example: "  triwire pipestream failed resend" + flags + " V5WZ3BQ4K2XJ7HN6C2MDRYTLAE > part.out",
		}),
		withQueue(func(ctx context.Context, q *pipenats.Queue, args []string) error { return q.Drop(ctx, args[0]) }, &cobra.Command{
			Use: "drop --nats URL ID", Short: "Delete one", Args: cobra.ExactArgs(1),
			Example: "  triwire pipestream failed drop" + flags + " V5WZ3BQ4K2XJ7HN6C2MDRYTLAE",
		}),
	)
}

func withQueue(use func(context.Context, *pipenats.Queue, []string) error, cmd *cobra.Command) *cobra.Command {
	var n natsclient.Flags
	n.AddFlags(cmd)
	cli.RequireFlags(cmd, "nats")
	cmd.RunE = cli.Action(func(cmd *cobra.Command, args []string) error {
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		queue, closeQueue, err := openQueue(ctx, &n, pipenats.Options{})
		if err != nil {
			return err
		}
		defer closeQueue()
		return use(ctx, queue, args)
	})
	return cmd
}

func listFailed(ctx context.Context, q *pipenats.Queue, _ []string) error {
	for part, err := range q.Failed(ctx) {
		if err != nil && part.ID != "" {
			cli.Warn("%s: %v", part.ID, err)
			continue
		} else if err != nil {
			return err
		}
		e := part.Entity
		path, _ := e.Lookup(stage.KeyPath)
		if err := json.NewEncoder(os.Stdout).Encode(struct {
			ID      string    `json:"id"`
			Time    time.Time `json:"time"`
			Session string    `json:"session"`
			DocID   string    `json:"doc_id,omitempty"`
			Path    string    `json:"path,omitempty"`
			Entity  string    `json:"entity"`
			Size    int64     `json:"size"`
		}{part.ID, part.Time.UTC(), e.Peer.Session, e.DocID, path, e.ID.String(), e.Size}); err != nil {
			return err
		}
	}
	return nil
}
