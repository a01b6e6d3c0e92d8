package pipestreamcmd

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/listen"
	"github.com/triwire/triwire/cmd/triwire/internal/natsclient"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/claimdb"
	"github.com/triwire/triwire/pipestream/pipenats"
)

type processorFlags struct {
	listen, certDir, script, stateDir string
	allowed                           []string
	maxEntity, maxSpool, maxState     bytesize.Size
	drainTimeout                      time.Duration
	server                            pipestream.Server
	opts                              pipestream.Options
	nats                              natsclient.Flags
}

func serveCommand() *cobra.Command {
	p := &processorFlags{maxSpool: 16 << 30}
	cmd := &cobra.Command{
		Use:   "serve --certs DIR",
		Short: "Run a processor",
		Long: `Processes the parts that clients send. A client needs a certificate from the
authority in --certs. Without --exec, each payload is returned as it is.

--exec runs "sh -c CMD" for each part, once its checksum is verified. The payload
is on standard input and the result is standard output. A non-zero exit fails the
part. The environment has PIPESTREAM_ENTITY, _SESSION, _CLIENT, _ATTEMPT, _CLAIM,
_DOC_ID and _CONTENT_TYPE, and PIPESTREAM_META_<KEY> for the metadata of the part
and its parents. The client chooses most of these values, so quote them.

Parts that a client has deferred are kept in memory, or with --state on disk.
With --nats it is a gateway: workers run the parts, and claims are in the broker.
SIGINT or SIGTERM lets documents under way finish. A second one stops at once.`,
		Example: "  triwire pipestream serve --listen 127.0.0.1:4433 --certs certs --exec 'gzip -c'",
		Args:    cobra.NoArgs,
		RunE:    cli.Action(func(cmd *cobra.Command, _ []string) error { return p.run(cmd.Context()) }),
	}
	flags := cmd.Flags()
	flags.StringVar(&p.listen, "listen", "127.0.0.1:4433", "the UDP `address`; without a host it is loopback, and port 0 is any free one")
	flags.StringVar(&p.certDir, "certs", "", "the `folder` with ca.pem, server.pem and server-key.pem")
	flags.StringVar(&p.script, "exec", "", "the shell `command` to run for each part")
	flags.StringArrayVar(&p.allowed, "allow", nil, "admit only clients whose certificate has such a common `name`")
	flags.StringVar(&p.stateDir, "state", "", "keep claims in this `folder`, so that they outlive the process")
	flags.DurationVar(&p.opts.ClaimLife, "claim-life", 24*time.Hour, "how long a claim can be redeemed")
	flags.Var(&p.maxState, "max-state", "the most that claims may take (default 256MiB in memory, or 16GiB on disk)")
	flags.IntVar(&p.opts.MaxHandlers, "workers", 0, "parts processed at once per connection (default 16, or two per CPU; 128 with --nats)")
	flags.IntVar(&p.server.MaxConns, "max-conns", 1024, "the most connections")
	flags.Var(&p.maxEntity, "max-entity", "the largest part (default no limit)")
	flags.Var(&p.maxSpool, "max-spool", "the most that a connection may have waiting on disk, each way")
	flags.StringVar(&p.opts.SpoolDir, "spool-dir", "", "the `folder` for that (default the system's temporary one)")
	flags.DurationVar(&p.drainTimeout, "drain-timeout", 30*time.Second, "how long a shutdown waits for documents under way")
	p.nats.AddFlags(cmd)
	cli.RequireFlags(cmd, "certs")
	cmd.MarkFlagsMutuallyExclusive("nats", "exec")
	cmd.MarkFlagsMutuallyExclusive("nats", "state")
	return cmd
}

func (p *processorFlags) run(ctx context.Context) (err error) {
	server, opts := &p.server, &p.opts
	if server.TLSConfig, err = loadCerts(p.certDir, certs.Server); err != nil {
		return err
	}
	server.Options, server.Handler, server.Authorize = opts, pipestream.HandlerFunc(echo), p.authorize
	opts.Logger, opts.MaxEntityBytes, opts.MaxSpoolBytes = cli.Logger(), int64(p.maxEntity), int64(p.maxSpool)
	if opts.Claims = pipestream.NewClaimMemory(int64(p.maxState)); p.stateDir != "" {
		store, openErr := claimdb.Open(p.stateDir, &claimdb.Options{MaxBytes: int64(p.maxState), Logger: opts.Logger})
		if openErr != nil {
			return openErr
		}
		defer func() { err = cmp.Or(err, store.Close()) }()
		opts.Claims = store
	}
	if p.script != "" {
		shell := &shellHandler{script: p.script}
		defer shell.wait()
		// A command cannot be told afterwards that its input was corrupt.
		server.Handler, opts.VerifyFirst = shell, true
	}
	if p.nats.URL != "" {
		queue, closeQueue, err := openQueue(ctx, &p.nats, pipenats.Options{})
		if err != nil {
			return err
		}
		defer closeQueue()
		server.Handler, server.Options = nil, queue.Gateway(opts)
	}
	return serve(ctx, server, p.listen, p.drainTimeout)
}

func (p *processorFlags) authorize(_ context.Context, peer *pipestream.Peer) error {
	if name := clientName(peer); len(p.allowed) > 0 && !slices.Contains(p.allowed, name) {
		return fmt.Errorf("the client %q is not allowed here", name)
	}
	return nil
}

func clientName(peer *pipestream.Peer) string {
	if peer.Certificate == nil {
		return ""
	}
	return peer.Certificate.Subject.CommonName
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

func serve(ctx context.Context, server *pipestream.Server, address string, drainTimeout time.Duration) error {
	addr, err := listen.Address("--listen", address)
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("udp", addr)
	if err != nil {
		return err
	}
	first, stop := cli.Interruptible(ctx)
	defer stop()
	served := make(chan error, 1)
	go func() { served <- server.Serve(ctx, socket) }()
	listen.Announce(socket.LocalAddr())
	select {
	case err := <-served:
		return err
	case <-first.Done():
	}

	deadline, cancel := cli.Draining(ctx, drainTimeout)
	defer cancel()
	return server.Shutdown(deadline)
}
