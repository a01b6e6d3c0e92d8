package main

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

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
)

func demoCommand() *cobra.Command {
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
		RunE: action(func(cmd *cobra.Command, args []string) error {
			in, err := newInput(append(args, ".")[0])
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
			ctx, stop := interruptible(cmd.Context())
			defer stop()
			return demo(ctx, in, out)
		}),
	}
	cmd.Flags().StringVar(&out, "out", "", "the output `DIR` (default: a new temporary folder)")
	return cmd
}

func demo(ctx context.Context, in *input, out string) error {
	start := time.Now()
	in.skipGit = true
	if err := in.leaveOut(out); err != nil {
		return err
	}
	dest, err := folderDestination(filepath.Join(out, "files"), ".gz")
	if err != nil {
		return err
	}
	defer dest.close()
	events, err := createEventLog(filepath.Join(out, "events.gs1"))
	if err != nil {
		return err
	}
	t := &transfer{in: in, dest: dest}
	shown, err := compress(ctx, t, events)
	if err = cmp.Or(err, events.finish(t, err)); err != nil {
		return t.finish(err)
	}

	_, err = fmt.Printf("Compressed %d files, %s to %s, in %.1f s.\n"+
		"  PipeStream  %d parts through gzip workers over QUIC, verified both ways\n"+
		"  lazily      %d Deltas mirrored to this display\n"+
		"  GS1         %d frames in events.gs1\n"+
		"Output: %s\n",
		shown.files, formatBytes(shown.bytesIn), formatBytes(shown.bytesOut), time.Since(start).Seconds(),
		shown.parts, shown.deltas, events.session.Stats().Sent, printable.String(out))
	failure := t.finish(nil)
	if failure != nil && t.failed < t.files {
		return exitError{failure, exitPartial}
	}
	return cmp.Or(failure, err)
}

// compress runs the transfer, and returns the progress that the display showed last.
func compress(ctx context.Context, t *transfer, events *eventLog) (shown progressView, err error) {
	conn, stopWorkers, err := startWorkers(ctx)
	if err != nil {
		return shown, err
	}
	defer stopWorkers()

	totalFiles, totalBytes := t.in.measure(ctx)
	progress, err := startProgress(ctx, totalBytes)
	if err != nil {
		return shown, err
	}
	events.begin(totalFiles, totalBytes)

	t.onPart = func(s source, r pipestream.Result) {
		progress.partDone(min(max(s.size-r.Index*defaultPartSize, 0), defaultPartSize), r.Size)
	}
	t.onFile = func(s source, err error) {
		events.fileDone(s, err)
		progress.fileDone(err == nil)
	}
	err = t.run(ctx, conn)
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
	if conn, err = pipestream.Dial(ctx, uri, clientTLS, &pipestream.Options{PartSize: defaultPartSize}); err != nil {
		return nil, nil, cmp.Or(err, server.Close())
	}
	return conn, func() {
		hangUp(ctx, conn)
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
