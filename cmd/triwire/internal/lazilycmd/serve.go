package lazilycmd

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/cmd/triwire/internal/listen"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
)

// A nodesFlag is "all", "none" or a list of IDs. Given again, it adds to them.
type nodesFlag struct{ lazily.NodeSet }

func (n *nodesFlag) Set(text string) error {
	switch text {
	case "all":
		n.NodeSet = lazily.AllNodes()
	case "none", "":
	default:
		ids, err := parseIDs[lazily.NodeID](text)
		if err != nil {
			return errors.New("it has to be all, or node IDs with commas between")
		}
		n.NodeSet = n.With(ids...)
	}
	return nil
}

func (*nodesFlag) String() string { return "" }
func (*nodesFlag) Type() string   { return "IDS" }

func parseIDs[T ~uint64](text string) (ids []T, _ error) {
	for field := range strings.SplitSeq(text, ",") {
		id, err := strconv.ParseUint(strings.TrimSpace(field), 10, 64)
		if err != nil {
			return nil, err
		}
		ids = append(ids, T(id))
	}
	return ids, nil
}

type graphServer struct {
	linkFlags
	listen       string
	read, write  nodesFlag
	keys         listen.KeyPair
	origins      []string
	drainTimeout time.Duration
}

func lazilyServeCommand() *cobra.Command {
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
		RunE:    cli.Action(func(cmd *cobra.Command, args []string) error { return s.run(cmd.Context(), args) }),
	}
	s.addFlags(cmd)
	s.keys.AddFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&s.listen, "listen", "", "the `URL`; a WebSocket without a path answers on any")
	flags.Var(&s.read, "read", "the nodes that peers may read: all, or a list such as 1,2")
	flags.Var(&s.write, "write", "the cells that they may write")
	flags.StringArrayVar(&s.origins, "origin", nil, "another `host` whose pages may open the WebSocket")
	flags.DurationVar(&s.drainTimeout, "drain-timeout", 5*time.Second, "how long a shutdown waits for peers")
	cli.RequireFlags(cmd, "listen")
	return cmd
}

func (s *graphServer) run(ctx context.Context, args []string) error {
	scheme, address, err := splitLazilyURL(s.listen)
	if err != nil {
		return err
	}
	if secure := scheme == "tls" || scheme == "wss"; secure != (s.keys.CertFile != "") {
		return cli.UsageError("--tls-cert goes with tls:// and wss://, which need it")
	}
	state, err := s.load(args)
	if err != nil {
		return err
	}
	opts := s.options()
	opts.Authorize = func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: s.read.NodeSet, Write: s.write.NodeSet}, nil
	}
	server := lazily.NewServer(state, opts)
	defer server.Close()

	first, stop := cli.Interruptible(ctx)
	defer stop()
	ln, path, err := s.listener(ctx, scheme, address)
	if err != nil {
		return err
	}
	defer ln.Close()
	failed := make(chan error, 1)
	if strings.HasPrefix(scheme, "ws") {
		web := listen.WebServer(ctx, only(path, lazilyws.Handler(server, &lazilyws.Options{OriginPatterns: s.origins})))
		defer web.Close()
		go func() { failed <- web.Serve(ln) }()
	} else {
		go func() { failed <- server.Serve(ctx, ln) }()
	}
	listen.Announce(ln.Addr())
	select {
	case err := <-failed:
		return err
	case <-first.Done():
	}
	deadline, cancel := cli.Draining(ctx, s.drainTimeout)
	defer cancel()
	return server.Shutdown(deadline)
}

func (s *graphServer) load(args []string) (*lazily.State, error) {
	state := new(lazily.State)
	return state, input.Filter(args, func(_ io.Writer, r io.Reader) error {
		// A file may be spread out, and a peer may see little of it, so it can be well above a frame.
		m, err := readMessage(r, lazily.JSON, 16*min(int64(s.maxFrame), 1<<40))
		if err == nil && m.Snapshot == nil {
			return errors.New("the message is not a Snapshot")
		} else if err != nil {
			return err
		}
		return state.Replace(m.Snapshot)
	})
}

func (s *graphServer) listener(ctx context.Context, scheme, address string) (_ net.Listener, path string, _ error) {
	if scheme == "unix" {
		ln, err := lazily.Listen(ctx, s.listen, nil)
		return ln, "", err
	}
	tlsConf, err := s.keys.Load()
	if err != nil {
		return nil, "", err
	}
	address, path, _ = strings.Cut(address, "/")
	ln, err := listen.TCP("--listen", address, tlsConf)
	return ln, path, err
}

// only passes on requests for the path, or all if that is empty.
func only(path string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if path != "" && r.URL.Path != "/"+path {
			http.NotFound(w, r)
			return
		}
		next.ServeHTTP(w, r)
	})
}
