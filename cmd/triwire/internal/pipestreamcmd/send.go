package pipestreamcmd

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/cmd/triwire/internal/progressbar"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// A sender is "pipestream send".
type sender struct {
	client   clientFlags
	policy   policyFlags
	out      string
	split    string
	partSize bytesize.Size

	processorLost atomic.Bool // set once one of several processors is down
}

func sendCommand() *cobra.Command {
	s := &sender{partSize: transfer.DefaultPartSize}
	cmd := &cobra.Command{
		Use:   "send --to URI --certs DIR --out OUT PATH",
		Short: "Have a processor work on a file or a folder",
		Long: `Scatters PATH in parts, and gathers the results in order.

The results of a folder go to OUT/<relative path>; links and other special files
in it are left out. For one file, or - for standard input, OUT is the result file,
or - for standard output. A result file appears whole or not at all. What failed
is listed at the end, the other files are still written, and the exit status is 1.

With --to more than once, parts go to whichever processor has room. Those of one
that is lost go to the others, so a part may be processed twice.

--policy applies to the parts of each file, and to the files. A result that it
lets go without some parts gets the suffix .partial, and the exit status is 3.
A part that is deferred prints "deferred claim ID URI FILE, part N".`,
		Example: "  triwire pipestream send --to pipestream://localhost:4433/job-1 --certs certs --out big.log.gz big.log",
		Args:    cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			return s.run(cmd.Context(), args[0])
		}),
	}
	s.client.addFlags(cmd)
	s.policy.addFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&s.out, "out", "", "the `path` of the result file or folder")
	flags.Var(&s.partSize, "part-size", "the size of a part")
	flags.StringVar(&s.split, "split", "bytes", "cut parts at any of the `bytes`, or only between lines")
	cli.RequireFlags(cmd, "out")
	return cmd
}

func (s *sender) run(ctx context.Context, path string) error {
	policy, err := s.policy.parse()
	if err != nil {
		return err
	}
	splitter, err := s.splitter()
	if err != nil {
		return err
	}
	tlsConf, err := s.client.load()
	if err != nil {
		return err
	}
	in, err := transfer.NewInput(path)
	if err != nil {
		return err
	}
	dest, err := s.destination(in)
	if err != nil {
		return err
	}
	defer dest.Close()

	ctx, stop := cli.Interruptible(ctx)
	defer stop()
	conn, err := s.dial(ctx, tlsConf)
	if err != nil {
		return err
	}
	defer transfer.HangUp(ctx, conn)

	return s.send(ctx, conn, &transfer.Transfer{
		In:            in,
		Dest:          dest,
		KeepFolders:   true,
		Policy:        policy,
		Split:         splitter,
		ProcessorLost: &s.processorLost,
	})
}

// send runs the transfer, and reports its claims, its progress and its failures.
func (s *sender) send(ctx context.Context, conn pipestream.Sender, t *transfer.Transfer) error {
	bar := progressbar.New()
	if bar != nil {
		showProgress(ctx, bar, t, int64(s.partSize))
	}
	t.OnDeferred = func(e *pipestream.Error, part string) {
		processor := cmp.Or(e.Processor, s.client.uris[0]) // Only a pool names the processor.
		_, _ = fmt.Fprintln(bar.Messages(), "deferred claim", e.Claim.ID, processor, printable.String(part))
	}

	err := t.Run(ctx, conn)
	bar.Remove()
	return t.Finish(err)
}

// splitter returns the Splitter that --split names, which is nil for parts of a fixed size.
func (s *sender) splitter() (stage.Splitter, error) {
	switch s.split {
	case "bytes":
		return nil, nil
	case "lines":
		return stage.ByLines(int(min(s.partSize, math.MaxInt32))), nil
	}
	return nil, cli.UsageError("--split has to be bytes or lines")
}

// destination opens --out, as a folder if in is one.
func (s *sender) destination(in *transfer.Input) (*output.Destination, error) {
	if s.out == "" {
		return nil, cli.UsageError("--out is empty")
	}
	if !in.IsFolder() {
		return output.ToFile(s.out)
	}

	if s.out == "-" {
		return nil, cli.UsageError("the results of a folder need a folder for --out")
	}
	if err := in.LeaveOut(s.out); err != nil {
		return nil, err
	}
	return output.ToFolder(s.out, "")
}

// dial connects to the processor, or to a pool if there are several.
func (s *sender) dial(ctx context.Context, tlsConf *tls.Config) (pipestream.Sender, error) {
	uris := s.client.uris
	opts := &pipestream.Options{PartSize: int64(s.partSize)}
	if len(uris) == 1 {
		return pipestream.Dial(ctx, uris[0], tlsConf, opts)
	}
	opts.Logger = slog.New(poolLog{processorLost: &s.processorLost})
	return pipestream.DialPool(ctx, uris, tlsConf, opts)
}
