package lazilycmd

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/lazily"
)

// errAllPrinted ends a watch that has done what --count or --dot asked for.
var errAllPrinted = errors.New("all that was asked for is printed")

// A watcher is "lazily watch".
type watcher struct {
	replicaFlags
	dot      bool
	count    uint // 0 means no limit
	lenient  bool
	retryFor time.Duration

	seen uint // messages so far, which only Options.OnMessage touches
}

func watchCommand() *cobra.Command {
	w := new(watcher)
	cmd := &cobra.Command{
		Use:   "watch URL",
		Short: "Mirror a graph, and print each message applied",
		Long: `Prints a Snapshot and then each Delta, as JSON lines, until it is interrupted. It
fails if the first connection does. Later it reconnects, and prints a new Snapshot.`,
		Example: `  triwire lazily watch tcp://127.0.0.1:7400
  triwire lazily watch --dot tcp://127.0.0.1:7400 | dot -Tsvg > graph.svg`,
		Args: cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			err := w.run(ctx, args[0])
			if ctx.Err() != nil || errors.Is(err, errAllPrinted) {
				return nil // These are the usual ways to end this command.
			}
			return err
		}),
	}
	w.addFlags(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&w.dot, "dot", false, "print the graph once, for Graphviz, and stop")
	flags.UintVarP(&w.count, "count", "n", 0, "stop after this many messages")
	flags.BoolVar(&w.lenient, "lenient", false, lenientHelp)
	flags.DurationVar(&w.retryFor, "retry-for", 0, "give up once the producer has been gone this long (default never)")
	return cmd
}

func (w *watcher) run(ctx context.Context, url string) error {
	ctx, finish := context.WithCancelCause(ctx)
	defer finish(nil)

	opts := w.options()
	opts.Lenient = w.lenient
	opts.RetryFor = w.retryFor
	opts.OnMessage = func(message lazily.Message) {
		if ctx.Err() != nil {
			return // The replica is about to be closed.
		}
		if err := w.print(message); err != nil {
			finish(err)
		}
	}
	replica, err := w.dial(ctx, url, opts)
	if err != nil {
		return err
	}
	defer replica.Close()

	// OnMessage does the printing, so this loop only waits for the end.
	for _, err := range replica.Changes(ctx) {
		if err != nil {
			return err
		}
	}
	return nil
}

// print prints one message, and returns errAllPrinted if that was the last.
func (w *watcher) print(message lazily.Message) error {
	if !w.dot {
		if err := writeMessage(os.Stdout, lazily.JSON, message); err != nil {
			return err
		}
	} else if message.Snapshot != nil {
		if err := writeDot(os.Stdout, message.Snapshot); err != nil {
			return err
		}
		return errAllPrinted
	}

	w.seen++
	if w.seen == w.count {
		return errAllPrinted
	}
	return nil
}
