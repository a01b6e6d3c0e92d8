package lazilycmd

import (
	"context"
	"errors"
	"math"
	"net"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/cmd/triwire/internal/listen"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
)

// framesPerFile is how many times --max-frame the Snapshot file may be. The file
// may be indented, and each peer may be granted only a little of it.
const framesPerFile = 16

// A graphServer is "lazily serve".
type graphServer struct {
	link         linkFlags
	url          string
	tls          listen.TLSFlags
	origins      []string
	readable     nodesFlag
	writable     nodesFlag
	drainTimeout cli.DrainTimeout
}

func serveCommand() *cobra.Command {
	s := new(graphServer)
	cmd := &cobra.Command{
		Use:   "serve --listen URL [--read IDS] [--write IDS] FILE",
		Short: "Serve the graph in a Snapshot file",
		Long: `Serves a Snapshot, as JSON, on unix://PATH, or on tcp://, tls://, ws:// or wss://
and HOST:PORT. Without a host that is loopback, and port 0 is any free one.

Its roots are the cells. A write sets one, in memory: nothing is computed, and FILE
is not changed. Every peer has the same grants, which by default are none.`,
		Example: "  triwire lazily serve --listen tcp://127.0.0.1:7400 --read all --write 1,2 shop.json",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			return s.run(cmd.Context(), args)
		}),
	}
	s.link.addFlags(cmd)
	s.tls.AddFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&s.url, "listen", "", "the `URL`; a WebSocket without a path answers on any")
	flags.Var(&s.readable, "read", "the nodes that peers may read: all, or a list such as 1,2")
	flags.Var(&s.writable, "write", "the cells that they may write")
	flags.StringArrayVar(&s.origins, "origin", nil, "another `host` whose pages may open the WebSocket")
	flags.Var(&s.drainTimeout, "drain-timeout", "how long a shutdown waits for peers (default for as long as they take bytes)")
	cli.RequireFlags(cmd, "listen")
	return cmd
}

func (s *graphServer) run(ctx context.Context, args []string) error {
	local, err := parseEndpoint(s.url)
	if err != nil {
		return err
	}
	if local.usesTLS() != s.tls.Enabled() {
		return cli.UsageError("--tls-cert goes with tls:// and wss://, which need it")
	}
	state, err := s.loadState(args)
	if err != nil {
		return err
	}

	opts := s.link.options()
	opts.Authorize = s.authorize
	server := lazily.NewServer(state, opts)
	defer server.Close()

	running, stop := cli.Interruptible(ctx)
	defer stop()
	ln, err := s.listen(ctx, local)
	if err != nil {
		return err
	}
	defer ln.Close()

	failed := make(chan error, 1)
	if local.isWebSocket() {
		_, path := local.hostAndPath()
		handler := lazilyws.Handler(server, &lazilyws.Options{OriginPatterns: s.origins})
		web := listen.WebServer(ctx, onlyPath(path, handler))
		defer web.Close()
		go func() {
			failed <- web.Serve(ln)
		}()
	} else {
		go func() {
			failed <- server.Serve(ctx, ln)
		}()
	}
	listen.Announce(ln.Addr())

	select {
	case err := <-failed:
		return err
	case <-running.Done():
		draining, cancel := cli.Draining(ctx, s.drainTimeout)
		defer cancel()
		return server.Shutdown(draining)
	}
}

// authorize gives every peer the same grants.
func (s *graphServer) authorize(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return lazily.Grants{Read: s.readable.NodeSet, Write: s.writable.NodeSet}, nil
}

// loadState reads the Snapshot in the file that args name.
func (s *graphServer) loadState(args []string) (*lazily.State, error) {
	file, err := input.Open(args)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	maxFrame := min(int64(s.link.maxFrame), math.MaxInt64/framesPerFile) // The product must not overflow.
	message, err := readMessage(file, lazily.JSON, framesPerFile*maxFrame)
	if err != nil {
		return nil, err
	}
	if message.Snapshot == nil {
		return nil, errors.New("the message is not a Snapshot")
	}

	state := new(lazily.State)
	if err := state.Replace(message.Snapshot); err != nil {
		return nil, err
	}
	return state, nil
}

func (s *graphServer) listen(ctx context.Context, local endpoint) (net.Listener, error) {
	if local.scheme == "unix" {
		return lazily.Listen(ctx, s.url, nil)
	}
	tlsConf, err := s.tls.Load()
	if err != nil {
		return nil, err
	}
	hostPort, _ := local.hostAndPath()
	return listen.TCP("--listen", hostPort, tlsConf)
}

// onlyPath passes on the requests for path, which has no leading slash. An empty path takes all.
func onlyPath(path string, next http.Handler) http.Handler {
	if path == "" {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/"+path {
			http.NotFound(w, r)
			return
		}
		next.ServeHTTP(w, r)
	})
}
