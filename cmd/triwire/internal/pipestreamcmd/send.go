package pipestreamcmd

import (
	"cmp"
	"context"
	"fmt"
	"math"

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

type sender struct {
	client
	policy     policyFlags
	out, split string
	partSize   bytesize.Size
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
		RunE:    cli.Action(func(cmd *cobra.Command, args []string) error { return s.run(cmd.Context(), args[0]) }),
	}
	s.addFlags(cmd)
	s.policy.addFlags(cmd)
	cmd.Flags().StringVar(&s.out, "out", "", "the `path` of the result file or folder")
	cmd.Flags().Var(&s.partSize, "part-size", "the size of a part")
	cmd.Flags().StringVar(&s.split, "split", "bytes", "cut parts at any of the `bytes`, or only between lines")
	cli.RequireFlags(cmd, "out")
	return cmd
}

func (s *sender) run(ctx context.Context, path string) error {
	policy, err := s.policy.parse()
	if err != nil {
		return err
	}
	if s.split != "bytes" && s.split != "lines" {
		return cli.UsageError("--split has to be bytes or lines")
	}
	if err := s.load(); err != nil {
		return err
	}
	t, err := newSendTransfer(path, s.out)
	if err != nil {
		return err
	}
	defer t.Dest.Close()
	if t.Policy, t.LostOne = policy, &s.lostOne; s.split == "lines" {
		t.Split = stage.ByLines(int(min(s.partSize, math.MaxInt32)))
	}

	ctx, stop := cli.Interruptible(ctx)
	defer stop()
	conn, err := s.dial(ctx, &pipestream.Options{PartSize: int64(s.partSize)})
	if err != nil {
		return err
	}
	defer transfer.HangUp(ctx, conn)
	bar := progressbar.New()
	t.OnDeferred = func(e *pipestream.Error, what string) {
		_, _ = fmt.Fprintln(bar.Messages(), "deferred claim", e.Claim.ID, cmp.Or(e.Processor, s.to[0]), printable.String(what))
	}
	if bar != nil {
		s.showProgress(ctx, t, bar)
	}
	err = t.Run(ctx, conn)
	bar.Remove()
	return t.Finish(err)
}

// showProgress counts a part at its full size until its file is done, and then the file at its own.
func (s *sender) showProgress(ctx context.Context, t *transfer.Transfer, bar *progressbar.Bar) {
	_, total := t.In.Measure(ctx)
	var done int64
	draw := func(now int64) {
		label := fmt.Sprintf("%d files, %s", t.Files, bytesize.Format(now))
		if total == 0 { // a stream
			bar.Draw(0, label)
		} else {
			bar.Draw(1000*min(now, total)/total, label+" of "+bytesize.Format(total))
		}
	}
	t.OnPart = func(file transfer.Source, r pipestream.Result) {
		sent := (r.Index + 1) * int64(s.partSize)
		if file.Size > 0 {
			sent = min(sent, file.Size)
		}
		draw(done + sent)
	}
	t.OnFile = func(file transfer.Source, _ error) {
		done += file.Size
		draw(done)
	}
}

func newSendTransfer(path, out string) (*transfer.Transfer, error) {
	in, err := transfer.NewInput(path)
	if err != nil {
		return nil, err
	}
	t := &transfer.Transfer{In: in, KeepFolders: true}
	switch {
	case out == "":
		err = cli.UsageError("--out is empty")
	case !in.IsFolder:
		t.Dest, err = output.ToFile(out)
	case out == "-":
		err = cli.UsageError("the results of a folder need a folder for --out")
	default:
		if err = in.LeaveOut(out); err == nil {
			t.Dest, err = output.ToFolder(out, "")
		}
	}
	return t, err
}
