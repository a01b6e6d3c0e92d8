package pipestreamcmd

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/natsclient"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// A worker is "pipestream worker".
type worker struct {
	nats         natsclient.Flags
	script       string
	drainTimeout cli.DrainTimeout
	opts         pipenats.Options
}

func workerCommand() *cobra.Command {
	// This drain can have a limit, since a part that it cuts off goes to another worker.
	w := &worker{drainTimeout: cli.DrainFor(30 * time.Second)}
	cmd := &cobra.Command{
		Use:   "worker --nats URL [--exec CMD]",
		Short: "Process parts from the queue of gateways",
		Long: `Takes the parts that "serve --nats" has queued, and prints "ready" once it does.
--exec is as for serve. If a worker is lost, another runs its parts again.

SIGINT or SIGTERM lets its parts finish. A second one gives them to other workers.`,
		Example: "  triwire pipestream worker --nats nats://127.0.0.1:4222 --exec 'gzip -c'",
		Args:    cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return w.run(cmd.Context())
		}),
	}
	w.nats.AddFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&w.script, "exec", "", "the shell `command` to run for each part")
	flags.IntVar(&w.opts.MaxHandlers, "workers", 0, "parts processed at once (default 16, or two per CPU)")
	flags.IntVar(&w.opts.MaxDeliveries, "max-deliveries", 5, "how many workers may be lost with a part, before it fails")
	flags.StringVar(&w.opts.SpoolDir, "spool-dir", "", "the `folder` for large payloads and results (default the system's temporary one)")
	flags.Var(&w.drainTimeout, "drain-timeout", "how long a shutdown waits for parts under way")
	cli.RequireFlags(cmd, "nats")
	return cmd
}

func (w *worker) run(ctx context.Context) error {
	queue, closeQueue, err := openQueue(ctx, &w.nats, w.opts)
	if err != nil {
		return err
	}
	defer closeQueue()

	running, stop := cli.Interruptible(ctx)
	defer stop()
	failed := make(chan error, 1)
	go func() {
		failed <- queue.Work(ctx, w.handler())
	}()
	cli.Announce("ready")

	select {
	case err := <-failed:
		return err
	case <-running.Done():
		draining, cancel := cli.Draining(ctx, w.drainTimeout)
		defer cancel()
		return queue.Shutdown(draining)
	}
}

func (w *worker) handler() pipestream.Handler {
	if w.script == "" {
		return pipestream.HandlerFunc(echo)
	}
	return &shellHandler{script: w.script}
}
