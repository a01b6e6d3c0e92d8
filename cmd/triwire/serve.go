package main

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

func serveCommand() *cobra.Command {
	var listen, certDir, script string
	var drainTimeout time.Duration
	opts := &pipestream.Options{Logger: stderrLogger()}
	cmd := &cobra.Command{
		Use:   "serve --certs DIR",
		Short: "Run a processor",
		Long: `Processes the parts that clients send. A client needs a certificate from the
authority in --certs. Without --exec, each payload is returned as it is.

--exec runs "sh -c CMD" for each part, once its checksum is verified. The payload
is on standard input and the result is standard output. A non-zero exit fails the
part. The environment has PIPESTREAM_ENTITY, PIPESTREAM_SESSION, PIPESTREAM_DOC_ID,
PIPESTREAM_CONTENT_TYPE, and PIPESTREAM_META_<KEY> for the metadata of the part and
its parents. The client chooses these values, so quote them.

SIGINT or SIGTERM lets documents under way finish. A second one stops at once.`,
		Example: "  triwire pipestream serve --listen 127.0.0.1:4433 --certs certs --exec 'gzip -c'",
		Args:    cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			tlsConf, err := loadCerts(certDir, certs.Server)
			if err != nil {
				return err
			}
			server := &pipestream.Server{TLSConfig: tlsConf, Options: opts, Handler: pipestream.HandlerFunc(echo)}
			if script != "" {
				shell := &shellHandler{script: script}
				defer shell.wait()
				// A command cannot be told afterwards that its input was corrupt.
				server.Handler, opts.VerifyFirst = shell, true
			}
			return serve(cmd.Context(), server, listen, drainTimeout)
		}),
	}
	cmd.Flags().StringVar(&listen, "listen", "127.0.0.1:4433", "the UDP `address`; without a host it is loopback, and port 0 is any free one")
	cmd.Flags().StringVar(&certDir, "certs", "", "the `folder` with ca.pem, server.pem and server-key.pem")
	cmd.Flags().StringVar(&script, "exec", "", "the shell `command` to run for each part")
	cmd.Flags().IntVar(&opts.MaxHandlers, "workers", 0, "parts processed at once per connection (default 16, or two per CPU)")
	cmd.Flags().DurationVar(&drainTimeout, "drain-timeout", 30*time.Second, "how long a shutdown waits for documents under way")
	requireFlags(cmd, "certs")
	return cmd
}

func echo(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	w.Header = pipestream.Header{ContentType: e.ContentType, Layer: e.Layer}
	return copyResult(w, e.Body)
}

// copyResult makes r the result, even if it is empty.
func copyResult(w *pipestream.ResultWriter, r io.Reader) error {
	if _, err := w.Write(nil); err != nil {
		return err
	}
	_, err := io.Copy(w, r)
	return err
}

func serve(ctx context.Context, server *pipestream.Server, listen string, drainTimeout time.Duration) error {
	addr, err := listenAddress("--listen", listen)
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("udp", addr)
	if err != nil {
		return err
	}
	first, stop := interruptible(ctx)
	defer stop()
	served := make(chan error, 1)
	go func() { served <- server.Serve(ctx, socket) }()
	announce(socket.LocalAddr())
	select {
	case err := <-served:
		return err
	case <-first.Done():
	}

	deadline, cancel := draining(ctx, drainTimeout)
	defer cancel()
	return server.Shutdown(deadline)
}
