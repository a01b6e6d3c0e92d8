package lazilycmd

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/lazily"
)

type watcher struct {
	replicaFlags
	dot   bool
	count uint
}

func watchCommand() *cobra.Command {
	w := new(watcher)
	cmd := &cobra.Command{
		Use:   "watch URL",
		Short: "Mirror a graph, and print each message applied",
		Long: `Prints a Snapshot and then each Delta, as JSON lines, until it is interrupted. It
fails if the first connection does. Later it reconnects, and prints a new Snapshot.`,
		Example: "  triwire lazily watch tcp://127.0.0.1:7400\n  triwire lazily watch --dot tcp://127.0.0.1:7400 | dot -Tsvg > graph.svg",
		Args:    cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			if err := w.run(ctx, args[0]); ctx.Err() == nil && !errors.Is(err, errEnough) {
				return err
			}
			return nil
		}),
	}
	w.addFlags(cmd)
	cmd.Flags().BoolVar(&w.dot, "dot", false, "print the graph once, for Graphviz, and stop")
	cmd.Flags().UintVarP(&w.count, "count", "n", 0, "stop after this many messages")
	cmd.Flags().BoolVar(&w.opts.Lenient, "lenient", false, "accept repeated Deltas, skipped epochs and a missing first Snapshot")
	cmd.Flags().DurationVar(&w.opts.RetryFor, "retry-for", 0, "give up once the producer has been gone this long (default never)")
	return cmd
}

var errEnough = errors.New("all that was asked for is printed")

func (w *watcher) run(ctx context.Context, url string) error {
	ctx, finish := context.WithCancelCause(ctx)
	defer finish(nil)
	var printed uint
	w.opts.OnMessage = func(m lazily.Message) {
		var err error
		switch {
		case ctx.Err() != nil:
		case !w.dot:
			err = writeMessage(os.Stdout, lazily.JSON, m)
		case m.Snapshot != nil:
			err = cmp.Or(writeDot(os.Stdout, m.Snapshot), errEnough)
		}
		if printed++; err != nil || printed == w.count {
			finish(cmp.Or(err, errEnough))
		}
	}
	replica, err := w.dial(ctx, url)
	if err != nil {
		return err
	}
	defer replica.Close()
	for _, err := range replica.Changes(ctx) {
		if err != nil {
			return err
		}
	}
	return nil
}

// dotText keeps a peer's text from being read as more than text.
var dotText = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;")

// writeDot draws cells as boxes, and arrows the way that changes flow.
func writeDot(w io.Writer, s *lazily.Snapshot) error {
	out, roots := bufio.NewWriter(w), lazily.Nodes(s.Roots...)
	fmt.Fprintln(out, "digraph lazily {")
	for _, n := range s.Nodes {
		lines := slices.DeleteFunc([]string{fmt.Sprintf("%d: %s", n.ID, n.TypeTag), n.Key, showValue(n)}, func(line string) bool { return line == "" })
		for i, line := range lines {
			lines[i] = dotText.Replace(printable.String(line))
		}
		shape := "ellipse"
		if roots.Has(n.ID) {
			shape = "box"
		}
		fmt.Fprintf(out, "  %d [label=\"%s\", shape=%s];\n", n.ID, strings.Join(lines, `\n`), shape)
	}
	for _, e := range s.Edges {
		fmt.Fprintf(out, "  %d -> %d;\n", e.Dependency, e.Dependent)
	}
	fmt.Fprintln(out, "}")
	return out.Flush()
}
