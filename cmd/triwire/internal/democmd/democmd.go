// Package democmd is "triwire demo", which compresses real files with all three
// protocols: PipeStream does the work, lazily carries its progress to the
// display, and GS1 records its events.
package democmd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
)

// What the demo writes in its output folder.
const (
	filesFolder  = "files"
	resultSuffix = ".gz"
	eventsFile   = "events.gs1"
)

const summaryFormat = `Compressed %d files, %s to %s, in %.1f s.
  PipeStream  %d parts through gzip workers over QUIC, verified both ways
  lazily      %d Deltas mirrored to this display
  GS1         %d frames in events.gs1
Output: %s
`

// New returns the command.
func New() *cobra.Command {
	var outDir string
	cmd := &cobra.Command{
		Use:   "demo [PATH]",
		Short: "Compress real files with all three protocols",
		Long: `Compresses PATH, a file or a folder, by default the current one less .git.

PipeStream takes it in parts of 1 MiB to gzip workers on loopback, and each file
comes back as DIR/files/<relative path>.gz. The progress that you see is a lazily
graph, mirrored over a socket. Events go to DIR/events.gs1 as GS1 frames.`,
		Example: "  triwire demo \"$(go env GOROOT)/src\" --out demo-out",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			path := "."
			if len(args) > 0 {
				path = args[0]
			}
			return run(cmd.Context(), path, outDir)
		}),
	}
	cmd.Flags().StringVar(&outDir, "out", "", "the output `DIR` (default: a new temporary folder)")
	return cmd
}

func run(ctx context.Context, path, outDir string) error {
	in, err := transfer.NewInput(path)
	if err != nil {
		return err
	}
	in.SkipGit = true

	if outDir == "" {
		outDir, err = output.MakeTempFolder("triwire-demo-")
		if err != nil {
			return err
		}
	}

	// On loopback the size of UDP buffers hardly matters, so a newcomer is spared quic-go's advice.
	if err := os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true"); err != nil {
		return err
	}

	ctx, stop := cli.Interruptible(ctx)
	defer stop()
	return demo(ctx, in, outDir)
}

// demo compresses in to outDir, and prints a summary.
func demo(ctx context.Context, in *transfer.Input, outDir string) error {
	start := time.Now()
	if err := in.LeaveOut(outDir); err != nil {
		return err
	}
	dest, err := output.ToFolder(filepath.Join(outDir, filesFolder), resultSuffix)
	if err != nil {
		return err
	}
	defer dest.Close()
	events, err := createEventLog(filepath.Join(outDir, eventsFile))
	if err != nil {
		return err
	}

	t := &transfer.Transfer{In: in, Dest: dest}
	shown, runErr := compress(ctx, t, events)
	counts := t.Counts()
	logErr := events.finish(counts, runErr)
	if err := cmp.Or(runErr, logErr); err != nil {
		return t.Finish(err)
	}

	_, printErr := fmt.Printf(summaryFormat,
		shown.files, bytesize.Format(shown.bytesIn), bytesize.Format(shown.bytesOut), time.Since(start).Seconds(),
		shown.parts,
		shown.deltas,
		events.framesSent(),
		printable.String(outDir),
	)

	if err := t.Finish(nil); err != nil {
		if counts.Failed < counts.Files {
			return cli.WithStatus(err, cli.ExitPartial)
		}
		return err
	}
	return printErr
}

// compress runs the transfer, and returns the progress that the display showed last.
func compress(ctx context.Context, t *transfer.Transfer, events *eventLog) (progressView, error) {
	workers, err := startWorkers(ctx)
	if err != nil {
		return progressView{}, err
	}
	defer workers.stop(ctx)

	totalFiles, totalBytes := t.In.Measure(ctx)
	progress, err := startProgress(ctx, totalBytes)
	if err != nil {
		return progressView{}, err
	}
	events.begin(totalFiles, totalBytes)

	t.OnPart = func(source transfer.Source, result pipestream.Result) {
		progress.partDone(source.Name, partSize(source, result.Index), result.Size)
	}
	t.OnFile = func(source transfer.Source, err error) {
		events.fileDone(source, err)
		progress.fileDone(source.Name, err == nil)
	}
	runErr := t.Run(ctx, workers.conn)

	// The display gets the last changes even if the demo was interrupted.
	shown, displayErr := progress.stop(context.WithoutCancel(ctx))
	return shown, cmp.Or(runErr, displayErr)
}

// partSize returns the size of one part of source, going by the size that source was listed with.
func partSize(source transfer.Source, index int64) int64 {
	remaining := max(source.Size-index*transfer.DefaultPartSize, 0)
	return min(remaining, transfer.DefaultPartSize)
}
