package lazilycmd

import (
	"context"
	"net/http"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/listen"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

// A signalServer is "lazily signal".
type signalServer struct {
	addr    string
	tls     listen.TLSFlags
	origins []string
	allowed []string
}

func signalCommand() *cobra.Command {
	s := new(signalServer)
	cmd := &cobra.Command{
		Use:   "signal [--listen ADDR]",
		Short: "Run the signaling server, through which WebRTC peers meet",
		Long: `Serves a WebSocket at /session/ID, and "ok" at /health. It has no authentication:
a peer's ID is what that says it is, so put a proxy in front before you bind more than loopback.`,
		Example: "  triwire lazily signal --listen 127.0.0.1:7401 --allow 1:2,3 --allow 2:1 --allow 3:1",
		Args:    cobra.NoArgs,
		RunE: cli.Action(func(cmd *cobra.Command, _ []string) error {
			return s.run(cmd.Context())
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&s.addr, "listen", "127.0.0.1:7401", "the HTTP `address`; without a host it is loopback, and port 0 is any free one")
	flags.StringArrayVar(&s.allowed, "allow", nil, "a peer that may join, and whom it may address, as `ID:ID,ID` (default anyone, and anyone)")
	flags.StringArrayVar(&s.origins, "origin", nil, "another `host` whose pages may connect")
	s.tls.AddFlags(cmd)
	return cmd
}

func (s *signalServer) run(ctx context.Context) error {
	allow, err := parseAllowed(s.allowed)
	if err != nil {
		return err
	}
	tlsConf, err := s.tls.Load()
	if err != nil {
		return err
	}

	running, stop := cli.Interruptible(ctx)
	defer stop()
	ln, err := listen.TCP("--listen", s.addr, tlsConf)
	if err != nil {
		return err
	}

	server := signaling.NewServer(&signaling.Options{
		Allow:          allow,
		OriginPatterns: s.origins,
		Logger:         cli.Logger(),
	})
	// A signal ends each request, whose handler then delivers what it has queued.
	var handlers sync.WaitGroup
	web := listen.WebServer(running, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handlers.Add(1)
		defer handlers.Done()
		server.ServeHTTP(w, r)
	}))
	defer web.Close()
	failed := make(chan error, 1)
	go func() {
		failed <- web.Serve(ln)
	}()
	listen.Announce(ln.Addr())

	select {
	case err := <-failed:
		return err
	case <-running.Done():
		return drainHandlers(ctx, web, &handlers)
	}
}

// drainHandlers shuts web down, and waits for its handlers until a second signal.
// Shutdown alone does not wait for those that have a WebSocket.
func drainHandlers(ctx context.Context, web *http.Server, handlers *sync.WaitGroup) error {
	draining, cancel := cli.Draining(ctx, cli.DrainTimeout{})
	defer cancel()
	if err := web.Shutdown(draining); err != nil {
		return err
	}

	returned := make(chan struct{})
	go func() {
		handlers.Wait()
		close(returned)
	}()
	select {
	case <-returned:
		return nil
	case <-draining.Done():
		return context.Cause(draining)
	}
}

// parseAllowed maps each peer of --allow to those that it may address. Without
// that flag the map is nil, which admits anyone.
func parseAllowed(entries []string) (map[lazily.PeerID][]lazily.PeerID, error) {
	if len(entries) == 0 {
		return nil, nil
	}

	allow := make(map[lazily.PeerID][]lazily.PeerID)
	for _, entry := range entries {
		peer, targets, ok := parseAllowEntry(entry)
		if !ok {
			return nil, cli.UsageError("--allow has to be a peer's ID, and after a colon those that it may address")
		}
		allow[peer] = append(allow[peer], targets...)
	}
	return allow, nil
}

// parseAllowEntry parses "1:2,3", or for a peer that may address nobody, "1:" or "1".
func parseAllowEntry(entry string) (peer lazily.PeerID, targets []lazily.PeerID, ok bool) {
	peerText, targetsText, _ := strings.Cut(strings.TrimSuffix(entry, ":"), ":")
	peers, err := parseIDs[lazily.PeerID](peerText)
	if err != nil || len(peers) != 1 {
		return 0, nil, false
	}
	if targetsText == "" {
		return peers[0], nil, true
	}

	targets, err = parseIDs[lazily.PeerID](targetsText)
	return peers[0], targets, err == nil
}
