package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

const defaultPartSize = 1 << 20

type sender struct {
	client
	policy     policyFlags
	out, split string
	partSize   size
}

func sendCommand() *cobra.Command {
	s := &sender{partSize: defaultPartSize}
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
		RunE:    action(func(cmd *cobra.Command, args []string) error { return s.run(cmd.Context(), args[0]) }),
	}
	s.addFlags(cmd)
	s.policy.addFlags(cmd)
	cmd.Flags().StringVar(&s.out, "out", "", "the `path` of the result file or folder")
	cmd.Flags().Var(&s.partSize, "part-size", "the size of a part")
	cmd.Flags().StringVar(&s.split, "split", "bytes", "cut parts at any of the `bytes`, or only between lines")
	requireFlags(cmd, "out")
	return cmd
}

func (s *sender) run(ctx context.Context, path string) error {
	policy, err := s.policy.parse()
	if err != nil {
		return err
	}
	if s.split != "bytes" && s.split != "lines" {
		return usageError("--split has to be bytes or lines")
	}
	if err := s.load(); err != nil {
		return err
	}
	t, err := newSendTransfer(path, s.out)
	if err != nil {
		return err
	}
	defer t.dest.close()
	if t.policy, t.lostOne = policy, &s.lostOne; s.split == "lines" {
		t.split = stage.ByLines(int(min(s.partSize, math.MaxInt32)))
	}

	ctx, stop := interruptible(ctx)
	defer stop()
	conn, err := s.dial(ctx, &pipestream.Options{PartSize: int64(s.partSize)})
	if err != nil {
		return err
	}
	defer hangUp(ctx, conn)
	bar := newBar()
	t.onDeferred = func(e *pipestream.Error, what string) {
		_, _ = fmt.Fprintln(bar.messages(), "deferred claim", e.Claim.ID, cmp.Or(e.Processor, s.to[0]), printable.String(what))
	}
	if bar != nil {
		s.showProgress(ctx, t, bar)
	}
	err = t.run(ctx, conn)
	bar.remove()
	return t.finish(err)
}

// showProgress counts a part at its full size until its file is done, and then the file at its own.
func (s *sender) showProgress(ctx context.Context, t *transfer, bar *bar) {
	_, total := t.in.measure(ctx)
	var done int64
	draw := func(now int64) {
		label := fmt.Sprintf("%d files, %s", t.files, formatBytes(now))
		if total == 0 { // a stream
			bar.draw(0, label)
		} else {
			bar.draw(1000*min(now, total)/total, label+" of "+formatBytes(total))
		}
	}
	t.onPart = func(file source, r pipestream.Result) {
		sent := (r.Index + 1) * int64(s.partSize)
		if file.size > 0 {
			sent = min(sent, file.size)
		}
		draw(done + sent)
	}
	t.onFile = func(file source, _ error) {
		done += file.size
		draw(done)
	}
}

func newSendTransfer(path, out string) (*transfer, error) {
	in, err := newInput(path)
	if err != nil {
		return nil, err
	}
	t := &transfer{in: in, keepFolders: true}
	switch {
	case out == "":
		err = usageError("--out is empty")
	case !in.isFolder:
		t.dest, err = fileDestination(out)
	case out == "-":
		err = usageError("the results of a folder need a folder for --out")
	default:
		if err = in.leaveOut(out); err == nil {
			t.dest, err = folderDestination(out, "")
		}
	}
	return t, err
}

// hangUp lets the processor hear that its results arrived. Every outcome is
// known by now, so nothing depends on it.
func hangUp(ctx context.Context, conn pipestream.Sender) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = conn.Shutdown(ctx)
}
