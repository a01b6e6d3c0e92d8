package gs1cmd

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/listen"
	"github.com/triwire/triwire/cmd/triwire/internal/natsclient"
	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/gs1/gs1nats"
)

type feedServer struct {
	listen, tcp, logDir            string
	nats                           natsclient.Flags
	name                           string
	keys                           listen.KeyPair
	origins                        []string
	logSize, maxPayload, maxHeader bytesize.Size
	drainTimeout                   time.Duration
	opts                           gs1.Options
}

func gs1ServeCommand() *cobra.Command {
	s := &feedServer{logSize: 64 << 20, maxPayload: 64 << 20, maxHeader: 64 << 10}
	cmd := &cobra.Command{
		Use:   "serve [FILE]",
		Short: "Publish frames to browsers and other programs",
		Long: `Publishes the frames that it reads, unchanged, and keeps serving after the input
ends: SSE at /events, WebSocket at /ws, and a live page at /. A new client gets
all that the log has, and a returning one what it missed.

A fault in the input is reported, and the frames before it are still served. The
exit status is then 1. SIGINT or SIGTERM lets clients take what they lack.

With --nats the log is in the broker. Each server of that feed then has the frames
that any of them has read, and a client resumes on any.`,
		Example: "  ./agent | triwire gs1 serve --listen 127.0.0.1:8080",
		Args:    cobra.MaximumNArgs(1),
		RunE:    cli.Action(func(cmd *cobra.Command, args []string) error { return s.run(cmd.Context(), args) }),
	}
	flags := cmd.Flags()
	flags.StringVar(&s.listen, "listen", "127.0.0.1:8080", "the HTTP `address`; without a host it is loopback, and port 0 is any free one")
	flags.StringVar(&s.tcp, "tcp", "", "also serve plain frames at this `address`, which is announced second")
	flags.StringVar(&s.logDir, "log", "", "keep the log in this `folder`, so that clients resume after a restart")
	flags.Var(&s.logSize, "log-size", "how much of the latest frames to keep")
	s.keys.AddFlags(cmd)
	s.nats.AddFlags(cmd)
	flags.StringVar(&s.name, "feed", "default", "the feed's `name`, with --nats")
	cmd.MarkFlagsMutuallyExclusive("nats", "log")
	flags.StringArrayVar(&s.origins, "origin", nil, "another `host` whose pages may open the WebSocket")
	flags.Var(&s.maxPayload, "max-payload", "the largest payload")
	flags.Var(&s.maxHeader, "max-header", "the longest header line")
	flags.IntVar(&s.opts.MaxSIDs, "max-sids", 1<<16, "the most SIDs open at once")
	flags.DurationVar(&s.drainTimeout, "drain-timeout", 5*time.Second, "how long a shutdown waits for clients")
	return cmd
}

func (s *feedServer) run(ctx context.Context, args []string) error {
	listeners, err := s.listeners()
	if err != nil {
		return err
	}
	regular, err := isRegularInput(args)
	if err != nil {
		return err
	}
	var js jetstream.JetStream
	if s.nats.URL != "" {
		if js, err = s.nats.Connect(); err != nil {
			return err
		}
		defer js.Conn().Close()
	}
	feed, err := s.openFeed(ctx, js)
	if err != nil {
		return err
	}
	first, stop := cli.Interruptible(ctx)
	defer stop()

	// A file is published before clients are let in, and a pipe while they are there.
	relay := &relay{feed: feed}
	failed := make(chan error, 1+len(listeners))
	read := func() {
		opts := &gs1.ReaderOptions{Format: gs1.Detect, MaxPayloadBytes: int(s.maxPayload), MaxHeaderBytes: int(s.maxHeader)}
		if err := relay.run(first, args, opts); err != nil {
			failed <- err
		}
	}
	if regular {
		read()
	} else {
		go read()
	}
	if len(failed) > 0 {
		return cmp.Or(<-failed, feed.Close())
	}

	clients, disconnect := context.WithCancel(ctx)
	defer disconnect()
	server := listen.WebServer(clients, s.routes(feed))
	defer server.Close()
	go func() { failed <- server.Serve(listeners[0]) }()
	if len(listeners) > 1 {
		go func() { failed <- feed.Serve(clients, listeners[1]) }()
	}
	for _, ln := range listeners {
		listen.Announce(ln.Addr())
	}
	select {
	case err := <-failed:
		disconnect()
		return cmp.Or(err, feed.Close())
	case <-first.Done():
	}

	deadline, cancel := cli.Draining(ctx, s.drainTimeout)
	defer cancel()
	context.AfterFunc(deadline, disconnect)
	err = feed.Close()
	// Ends each event stream properly. A connection that never sends a request is not worth a long wait.
	brief, cancel := context.WithTimeout(deadline, time.Second)
	defer cancel()
	_ = server.Shutdown(brief)
	return cmp.Or(err, relay.verdict())
}

// listeners returns the one for HTTP, and then any for TCP.
func (s *feedServer) listeners() (listeners []net.Listener, _ error) {
	tlsConf, err := s.keys.Load()
	if err != nil {
		return nil, err
	}
	flags := [][2]string{{"--listen", s.listen}}
	if s.tcp != "" {
		flags = append(flags, [2]string{"--tcp", s.tcp})
	}
	for _, flag := range flags {
		ln, err := listen.TCP(flag[0], flag[1], tlsConf)
		if err != nil {
			return nil, err
		}
		listeners = append(listeners, ln)
	}
	return listeners, nil
}

func (s *feedServer) openFeed(ctx context.Context, js jetstream.JetStream) (*gs1.Feed, error) {
	s.opts.LogBytes, s.opts.MaxPayloadBytes, s.opts.Logger = int(s.logSize), int(s.maxPayload), cli.Logger()
	if js != nil {
		return gs1nats.OpenFeed(ctx, js, s.name, &gs1nats.Options{GS1: &s.opts, Prefix: s.nats.Prefix, Replicas: s.nats.Replicas})
	}
	if s.logDir == "" {
		return gs1.NewFeed(&s.opts), nil
	}
	return gs1.OpenFeed(s.logDir, &s.opts)
}

func (s *feedServer) routes(feed *gs1.Feed) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /events", gs1http.SSE(feed, nil))
	mux.Handle("GET /ws", gs1http.WebSocket(feed, &gs1http.Options{OriginPatterns: s.origins}))
	mux.HandleFunc("GET /{$}", servePage)
	mux.Handle("GET /state", stateHandler(feed))
	return mux
}
