package democmd

import (
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
)

func New() *cobra.Command {
	var out string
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
			in, err := transfer.NewInput(append(args, ".")[0])
			if err != nil {
				return err
			}
			if out == "" {
				if out, err = os.MkdirTemp("", "triwire-demo-"); err != nil {
					return err
				}
			}
			// On loopback the size of UDP buffers hardly matters, so spare a newcomer quic-go's advice.
			if err := os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true"); err != nil {
				return err
			}
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			return demo(ctx, in, out)
		}),
	}
	cmd.Flags().StringVar(&out, "out", "", "the output `DIR` (default: a new temporary folder)")
	return cmd
}

func demo(ctx context.Context, in *transfer.Input, out string) error {
	start := time.Now()
	in.SkipGit = true
	if err := in.LeaveOut(out); err != nil {
		return err
	}
	dest, err := output.ToFolder(filepath.Join(out, "files"), ".gz")
	if err != nil {
		return err
	}
	defer dest.Close()
	events, err := createEventLog(filepath.Join(out, "events.gs1"))
	if err != nil {
		return err
	}
	t := &transfer.Transfer{In: in, Dest: dest}
	shown, err := compress(ctx, t, events)
	if err = cmp.Or(err, events.finish(t, err)); err != nil {
		return t.Finish(err)
	}

	_, err = fmt.Printf("Compressed %d files, %s to %s, in %.1f s.\n"+
		"  PipeStream  %d parts through gzip workers over QUIC, verified both ways\n"+
		"  lazily      %d Deltas mirrored to this display\n"+
		"  GS1         %d frames in events.gs1\n"+
		"Output: %s\n",
		shown.files, bytesize.Format(shown.bytesIn), bytesize.Format(shown.bytesOut), time.Since(start).Seconds(),
		shown.parts, shown.deltas, events.session.Stats().Sent, printable.String(out))
	failure := t.Finish(nil)
	if failure != nil && t.Failed < t.Files {
		return cli.WithStatus(failure, cli.ExitPartial)
	}
	return cmp.Or(failure, err)
}

// compress runs the transfer, and returns the progress that the display showed last.
func compress(ctx context.Context, t *transfer.Transfer, events *eventLog) (shown progressView, err error) {
	conn, stopWorkers, err := startWorkers(ctx)
	if err != nil {
		return shown, err
	}
	defer stopWorkers()

	totalFiles, totalBytes := t.In.Measure(ctx)
	progress, err := startProgress(ctx, totalBytes)
	if err != nil {
		return shown, err
	}
	events.begin(totalFiles, totalBytes)

	t.OnPart = func(s transfer.Source, r pipestream.Result) {
		progress.partDone(min(max(s.Size-r.Index*transfer.DefaultPartSize, 0), transfer.DefaultPartSize), r.Size)
	}
	t.OnFile = func(s transfer.Source, err error) {
		events.fileDone(s, err)
		progress.fileDone(err == nil)
	}
	err = t.Run(ctx, conn)
	shown, progressErr := progress.stop(context.WithoutCancel(ctx))
	return shown, cmp.Or(err, progressErr)
}

// startWorkers connects to a new server on loopback that gzips each part.
func startWorkers(ctx context.Context) (conn *pipestream.Conn, stop func(), err error) {
	serverTLS, clientTLS, err := certs.Throwaway()
	if err != nil {
		return nil, nil, err
	}
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	server := &pipestream.Server{
		TLSConfig: serverTLS,
		Handler:   new(gzipHandler),
		Options:   &pipestream.Options{MaxHandlers: min(2*runtime.GOMAXPROCS(0), 16)},
	}
	go server.Serve(ctx, socket) //nolint:errcheck // if it fails, so does Dial

	uri := "pipestream://" + socket.LocalAddr().String() + "/demo"
	if conn, err = pipestream.Dial(ctx, uri, clientTLS, &pipestream.Options{PartSize: transfer.DefaultPartSize}); err != nil {
		return nil, nil, cmp.Or(err, server.Close())
	}
	return conn, func() {
		transfer.HangUp(ctx, conn)
		_ = server.Close() // it never fails
	}, nil
}

// A gzipHandler makes a gzip member of each part. Members that follow each
// other are one valid gzip file.
type gzipHandler struct {
	writers sync.Pool // a new one costs far more than compressing a small file
}

func (h *gzipHandler) ServeEntity(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	z, ok := h.writers.Get().(*gzip.Writer)
	if !ok {
		z = gzip.NewWriter(nil)
	}
	defer h.writers.Put(z)
	w.Header.ContentType = "application/gzip"
	z.Reset(w)
	if _, err := io.Copy(z, e.Body); err != nil {
		return err
	}
	return z.Close()
}
