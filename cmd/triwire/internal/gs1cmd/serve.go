package gs1cmd

import (
	"cmp"
	"context"
	"net"
	"net/http"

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

// A feedServer is "gs1 serve".
type feedServer struct {
	// How clients connect.
	httpAddr     string
	tcpAddr      string
	tls          listen.TLSFlags
	origins      []string
	drainTimeout cli.DrainTimeout

	// Where the log is kept.
	logDir   string
	logSize  bytesize.Size
	nats     natsclient.Flags
	feedName string

	// The limits on the input.
	reader  readerFlags
	maxSIDs int
}

func serveCommand() *cobra.Command {
	s := &feedServer{logSize: 64 * bytesize.MiB}
	cmd := &cobra.Command{
		Use:   "serve [FILE]",
		Short: "Publish frames to browsers and other programs",
		Long: `Publishes the frames that it reads, unchanged, and keeps serving after the input
ends: SSE at /events, WebSocket at /ws, a live page at /, and the JavaScript
client at /gs1.js. A new client gets all that the log has, and a returning one
what it missed.

A fault in the input is reported, and the frames before it are still served. The
exit status is then 1. SIGINT or SIGTERM lets clients take what they lack.
A second one stops at once.

With --nats the log is in the broker. Each server of that feed then has the frames
that any of them has read, and a client resumes on any.`,
		Example: "  ./agent | triwire gs1 serve --listen 127.0.0.1:8080",
		Args:    cobra.MaximumNArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			return s.run(cmd.Context(), args)
		}),
	}
	flags := cmd.Flags()

	flags.StringVar(&s.httpAddr, "listen", "127.0.0.1:8080", "the HTTP `address`; without a host it is loopback, and port 0 is any free one")
	flags.StringVar(&s.tcpAddr, "tcp", "", "also serve plain frames at this `address`, which is announced second")
	s.tls.AddFlags(cmd)
	flags.StringArrayVar(&s.origins, "origin", nil, "another `host` whose pages may open the WebSocket")
	flags.Var(&s.drainTimeout, "drain-timeout", "how long a shutdown waits for clients (default for as long as they take bytes)")

	flags.StringVar(&s.logDir, "log", "", "keep the log in this `folder`, so that clients resume after a restart")
	flags.Var(&s.logSize, "log-size", "how much of the latest frames to keep")
	s.nats.AddFlags(cmd)
	flags.StringVar(&s.feedName, "feed", "default", "the feed's `name`, with --nats")
	cmd.MarkFlagsMutuallyExclusive("nats", "log")

	s.reader.addFlags(cmd)
	flags.IntVar(&s.maxSIDs, "max-sids", 1<<16, "the most SIDs open at once")
	return cmd
}

func (s *feedServer) run(ctx context.Context, args []string) error {
	httpListener, tcpListener, err := s.listen()
	if err != nil {
		return err
	}
	inputInfo, err := statInput(args)
	if err != nil {
		return err
	}

	var js jetstream.JetStream
	if s.nats.URL != "" {
		js, err = s.nats.Connect()
		if err != nil {
			return err
		}
		defer js.Conn().Close()
	}
	feed, err := s.openFeed(ctx, js)
	if err != nil {
		return err
	}

	running, stop := cli.Interruptible(ctx)
	defer stop()
	failed := make(chan error, 3) // from the relay and the two listeners

	// A file is published before clients are let in, and a pipe while they are there.
	relay := &relay{feed: feed, args: args, opts: s.reader.options()}
	if inputInfo.Mode().IsRegular() {
		if err := relay.run(running); err != nil {
			_ = feed.Close() // The input's error says more.
			return err
		}
	} else {
		go func() {
			if err := relay.run(running); err != nil {
				failed <- err
			}
		}()
	}

	clients, disconnect := context.WithCancel(ctx)
	defer disconnect()
	web := listen.WebServer(clients, s.routes(feed))
	defer web.Close()
	go func() {
		failed <- web.Serve(httpListener)
	}()
	listen.Announce(httpListener.Addr())
	if tcpListener != nil {
		go func() {
			failed <- feed.Serve(clients, tcpListener)
		}()
		listen.Announce(tcpListener.Addr())
	}

	select {
	case err := <-failed:
		disconnect()
		closeErr := feed.Close()
		return cmp.Or(err, closeErr)
	case <-running.Done():
		if err := s.drain(ctx, feed, web, disconnect); err != nil {
			return err
		}
		return relay.err()
	}
}

// drain lets the clients take the frames that they lack, and closes the feed. It
// calls disconnect to cut off those that are left when the drain has to end.
func (s *feedServer) drain(ctx context.Context, feed *gs1.Feed, web *http.Server, disconnect func()) error {
	ctx, cancel := cli.Draining(ctx, s.drainTimeout)
	defer cancel()
	context.AfterFunc(ctx, disconnect)
	err := feed.Close()

	// Shutdown ends each event stream properly. It fails only if the drain was cut short on purpose.
	_ = web.Shutdown(ctx)
	return err
}

// listen opens the sockets. tcpListener is nil without --tcp.
func (s *feedServer) listen() (httpListener, tcpListener net.Listener, err error) {
	tlsConf, err := s.tls.Load()
	if err != nil {
		return nil, nil, err
	}
	httpListener, err = listen.TCP("--listen", s.httpAddr, tlsConf)
	if err != nil {
		return nil, nil, err
	}
	if s.tcpAddr == "" {
		return httpListener, nil, nil
	}
	tcpListener, err = listen.TCP("--tcp", s.tcpAddr, tlsConf)
	if err != nil {
		return nil, nil, err
	}
	return httpListener, tcpListener, nil
}

// openFeed returns a feed whose log is in the broker, unless js is nil, or else on disk or in memory.
func (s *feedServer) openFeed(ctx context.Context, js jetstream.JetStream) (*gs1.Feed, error) {
	opts := &gs1.Options{
		LogBytes:        int(s.logSize),
		MaxPayloadBytes: int(s.reader.maxPayload),
		MaxSIDs:         s.maxSIDs,
		Logger:          cli.Logger(),
	}
	if js != nil {
		natsOpts := &gs1nats.Options{GS1: opts, Prefix: s.nats.Prefix, Replicas: s.nats.Replicas}
		return gs1nats.OpenFeed(ctx, js, s.feedName, natsOpts)
	}
	if s.logDir != "" {
		return gs1.OpenFeed(s.logDir, opts)
	}
	return gs1.NewFeed(opts), nil
}

func (s *feedServer) routes(feed *gs1.Feed) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /events", gs1http.SSE(feed, nil))
	mux.Handle("GET /ws", gs1http.WebSocket(feed, &gs1http.Options{OriginPatterns: s.origins}))
	mux.Handle("GET /gs1.js", gs1http.Script())
	mux.HandleFunc("GET /{$}", servePage)
	mux.HandleFunc("GET /page.js", servePageScript)
	mux.Handle("GET /state", stateHandler(feed))
	return mux
}
