package pipestreamcmd

import (
	"cmp"
	"context"
	"fmt"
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

// A processor is "pipestream serve".
type processor struct {
	// Who may connect, and where.
	addr         string
	certDir      string
	allowed      []string
	maxConns     int
	drainTimeout cli.DrainTimeout

	// How parts are processed.
	script      string
	nats        natsclient.Flags
	maxHandlers int
	maxEntity   bytesize.Size
	maxSpool    bytesize.Size
	spoolDir    string

	// How claims are kept.
	stateDir  string
	claimLife time.Duration
	maxState  bytesize.Size
}

func serveCommand() *cobra.Command {
	// A command that hangs looks like one that works, so this drain needs a limit.
	p := &processor{maxSpool: 16 * bytesize.GiB, drainTimeout: cli.DrainFor(30 * time.Second)}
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
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return p.run(cmd.Context())
		}),
	}
	flags := cmd.Flags()

	flags.StringVar(&p.addr, "listen", "127.0.0.1:4433", "the UDP `address`; without a host it is loopback, and port 0 is any free one")
	flags.StringVar(&p.certDir, "certs", "", "the `folder` with ca.pem, server.pem and server-key.pem")
	flags.StringArrayVar(&p.allowed, "allow", nil, "admit only clients whose certificate has such a common `name`")
	flags.IntVar(&p.maxConns, "max-conns", 1024, "the most connections")
	flags.Var(&p.drainTimeout, "drain-timeout", "how long a shutdown waits for documents under way")

	flags.StringVar(&p.script, "exec", "", "the shell `command` to run for each part")
	p.nats.AddFlags(cmd)
	flags.IntVar(&p.maxHandlers, "workers", 0, "parts processed at once per connection (default 16, or two per CPU; 128 with --nats)")
	flags.Var(&p.maxEntity, "max-entity", "the largest part (default no limit)")
	flags.Var(&p.maxSpool, "max-spool", "the most that a connection may have waiting on disk, each way")
	flags.StringVar(&p.spoolDir, "spool-dir", "", "the `folder` for that (default the system's temporary one)")

	flags.StringVar(&p.stateDir, "state", "", "keep claims in this `folder`, so that they outlive the process")
	flags.DurationVar(&p.claimLife, "claim-life", day, "how long a claim can be redeemed")
	flags.Var(&p.maxState, "max-state", "the most that claims may take (default 256MiB in memory, or 16GiB on disk)")

	cli.RequireFlags(cmd, "certs")
	cmd.MarkFlagsMutuallyExclusive("nats", "exec")
	cmd.MarkFlagsMutuallyExclusive("nats", "state")
	return cmd
}

func (p *processor) run(ctx context.Context) (err error) {
	tlsConf, err := loadCerts(p.certDir, certs.Server)
	if err != nil {
		return err
	}
	opts := &pipestream.Options{
		MaxHandlers:    p.maxHandlers,
		MaxEntityBytes: int64(p.maxEntity),
		MaxSpoolBytes:  int64(p.maxSpool),
		SpoolDir:       p.spoolDir,
		ClaimLife:      p.claimLife,
		Logger:         cli.Logger(),
	}
	server := &pipestream.Server{
		TLSConfig: tlsConf,
		Authorize: p.authorize,
		MaxConns:  p.maxConns,
		Options:   opts,
	}

	if p.stateDir == "" {
		opts.Claims = pipestream.NewClaimMemory(int64(p.maxState))
	} else {
		store, openErr := claimdb.Open(p.stateDir, &claimdb.Options{MaxBytes: int64(p.maxState), Logger: opts.Logger})
		if openErr != nil {
			return openErr
		}
		defer func() {
			closeErr := store.Close()
			err = cmp.Or(err, closeErr)
		}()
		opts.Claims = store
	}

	switch {
	case p.nats.URL != "":
		queue, closeQueue, err := openQueue(ctx, &p.nats, pipenats.Options{})
		if err != nil {
			return err
		}
		defer closeQueue()
		server.Options = queue.Gateway(opts)

	case p.script != "":
		shell := &shellHandler{script: p.script}
		defer shell.wait()
		server.Handler = shell
		opts.VerifyFirst = true // A command cannot be told afterwards that its input was corrupt.

	default:
		server.Handler = pipestream.HandlerFunc(echo)
	}
	return p.serve(ctx, server)
}

// serve runs server until it fails, or until a signal has made it drain.
func (p *processor) serve(ctx context.Context, server *pipestream.Server) error {
	addr, err := listen.Address("--listen", p.addr)
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("udp", addr)
	if err != nil {
		return err
	}

	running, stop := cli.Interruptible(ctx)
	defer stop()
	failed := make(chan error, 1)
	go func() {
		failed <- server.Serve(ctx, socket)
	}()
	listen.Announce(socket.LocalAddr())

	select {
	case err := <-failed:
		return err
	case <-running.Done():
		draining, cancel := cli.Draining(ctx, p.drainTimeout)
		defer cancel()
		return server.Shutdown(draining)
	}
}

// authorize admits the clients that --allow names. Without that flag, a valid certificate is enough.
func (p *processor) authorize(_ context.Context, peer *pipestream.Peer) error {
	if len(p.allowed) == 0 {
		return nil
	}
	if name := clientName(peer); !slices.Contains(p.allowed, name) {
		return fmt.Errorf("the client %q is not allowed here", name)
	}
	return nil
}

// clientName returns the common name in the peer's certificate.
func clientName(peer *pipestream.Peer) string {
	if peer.Certificate == nil {
		return ""
	}
	return peer.Certificate.Subject.CommonName
}
