package gs1http_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/internal/slowlink"
)

// The rows take half a minute at 1 Mbit/s, and a third of the send buffer takes eight seconds.
const (
	slowRows    = 400
	slowTimeout = 6 * time.Second
	sendBuffer  = 3 << 20
)

var slowRow = gs1.Frame{Kind: gs1.KindRow, Payload: []byte(strings.Repeat("x", 10_000))}

// A slowNet joins a client to a server at 1 Mbit/s, in simulated time.
type slowNet struct {
	*testing.T
	scheme string
	link   *slowlink.Link
	ln     net.Listener
	dial   func(ctx context.Context, network, address string) (net.Conn, error)
	opts   *gs1.Options
}

// onSlowNets runs a test for each route: a scheme, perhaps with TLS, a wrapper, or a proxy that takes all bytes at once.
func onSlowNets(t *testing.T, routes []string, test func(n *slowNet)) {
	for _, route := range routes {
		t.Run(route, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				scheme, extra, _ := strings.Cut(route, "+")
				link := slowlink.New(slowlink.Config{Rate: slowlink.Mbit, Delay: 20 * time.Millisecond, SendBuffer: sendBuffer})
				ln := link.Listen()
				n := &slowNet{t, scheme, link, ln, ln.DialContext, &gs1.Options{Timeout: slowTimeout}}
				switch extra {
				case "tls":
					n.addTLS()
				case "proxy":
					n.addProxy()
				case "wrapper":
					n.ln = wrapping{n.ln}
				}
				defer n.ln.Close()
				test(n)
			})
		})
	}
}

func (n *slowNet) addTLS() {
	server, client, err := certs.Throwaway()
	require.NoError(n, err)
	client.ServerName = "localhost"
	dial := n.dial
	n.ln = handshaking{tls.NewListener(n.ln, server)}
	n.dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		secure := tls.Client(conn, client)
		return secure, secure.HandshakeContext(ctx)
	}
}

// A wrapping listener hides every optional method of its connections, as netutil.LimitListener does.
type wrapping struct{ net.Listener }

func (ln wrapping) Accept() (net.Conn, error) {
	conn, err := ln.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &struct{ net.Conn }{conn}, nil
}

// A handshaking listener finishes each TLS handshake, since a wait for the mutex of one stops simulated time.
type handshaking struct{ net.Listener }

func (ln handshaking) Accept() (net.Conn, error) {
	conn, err := ln.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return conn, conn.(*tls.Conn).Handshake()
}

func (n *slowNet) addProxy() {
	n.link = slowlink.New(slowlink.Config{Rate: slowlink.Mbit, SendBuffer: 8 << 20})
	fast := slowlink.New(slowlink.Config{}).Listen()
	n.ln = fast
	n.dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		back, err := fast.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		client, front := n.link.Pipe()
		go slowlink.Splice(n.Context(), front, back)
		return client, nil
	}
}

func (n *slowNet) serveHTTP(handler http.Handler) {
	server := closing(n, &http.Server{Handler: handler})
	go func() { _ = server.Serve(n.ln) }()
}

func (n *slowNet) connect(ctx context.Context) (gs1.Conn, error) {
	if n.scheme != "tcp" {
		client := &http.Client{Transport: &http.Transport{DialContext: n.dial}}
		return gs1http.Dial(ctx, n.scheme+"://feed.test", &gs1http.Options{Client: client, GS1: n.opts})
	}
	socket, err := n.dial(ctx, "", "")
	if err != nil {
		return nil, err
	}
	return gs1.NewConn(socket, socket, n.opts), nil
}

// feed returns a feed that has just been given the rows, and a follower that had connected before.
func (n *slowNet) feed(opts *gs1.Options) (*gs1.Feed, *gs1.Follower) {
	feed := closing(n, gs1.NewFeed(opts))
	if n.scheme == "tcp" {
		go func() { _ = feed.Serve(n.Context(), n.ln) }()
	} else {
		n.serveHTTP(handlerFor(n.scheme, feed))
	}
	roomy := *n.opts
	roomy.QueueBytes = 16 << 20
	dial := func(ctx context.Context, _ gs1.Resume) (gs1.Conn, error) { return n.connect(ctx) }
	follower := closing(n, must(gs1.NewFollower(n.Context(), dial, &roomy)))
	require.NoError(n, feed.Stream(2).End(n.Context()))
	must(follower.Recv(n.Context()))
	for range slowRows {
		require.NoError(n, feed.Stream(1).Send(n.Context(), slowRow))
	}
	return feed, follower
}

// pair returns the two ends of a bare connection.
func (n *slowNet) pair() (server, client gs1.Conn) {
	accepted := make(chan gs1.Conn, 1)
	if n.scheme == "tcp" {
		go func() {
			socket := must(n.ln.Accept())
			accepted <- gs1.NewConn(socket, socket, n.opts)
		}()
	} else {
		accept := map[string]func(http.ResponseWriter, *http.Request, *gs1http.Options) (gs1.Conn, error){
			"http": gs1http.AcceptSSE,
			"ws":   gs1http.AcceptWebSocket,
		}
		n.serveHTTP(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			accepted <- must(accept[n.scheme](w, r, &gs1http.Options{GS1: n.opts}))
			<-n.Context().Done()
		}))
	}
	client = must(n.connect(n.Context()))
	return closing(n, <-accepted), closing(n, client)
}

// receive returns a session that takes every frame, and pings.
func (n *slowNet) receive(conn gs1.Conn) *gs1.Session {
	return closing(n, gs1.NewSession(conn, &gs1.Options{Timeout: slowTimeout, QueueBytes: 16 << 20}))
}

func (n *slowNet) send(conn gs1.Conn) *gs1.Session {
	sender := gs1.NewSession(conn, &gs1.Options{Timeout: slowTimeout, QueueBytes: 16 << 20})
	for range slowRows / 2 {
		require.NoError(n, sender.Stream(1).Send(n.Context(), slowRow))
	}
	return sender
}

type unwrappable struct{ gs1.Conn }

func (u unwrappable) Unwrap() gs1.Conn { return u.Conn }

func TestFeedCloseOutlastsASlowLink(t *testing.T) {
	routes := []string{"tcp", "tcp+tls", "tcp+proxy", "tcp+wrapper", "ws", "ws+tls", "ws+proxy", "ws+wrapper", "http", "http+tls", "http+wrapper"}
	onSlowNets(t, routes, func(n *slowNet) {
		opts := n.opts
		if n.scheme == "http" {
			opts = nil // net/http hides the socket, so only a write that returns shows progress
		}
		feed, follower := n.feed(opts)
		require.NoError(n, feed.Close())
		require.EqualValues(n, 1+slowRows, follower.Stats().Received)
		require.Zero(n, follower.Stats().Reconnects)
	})
}

func TestFeedCloseReportsAClientThatItGaveUpOn(t *testing.T) {
	onSlowNets(t, []string{"tcp", "tcp+proxy", "ws", "ws+proxy", "http", "http+proxy"}, func(n *slowNet) {
		feed, _ := n.feed(&gs1.Options{Timeout: -1})
		time.AfterFunc(3*time.Second, n.link.Stall)
		require.ErrorIs(n, feed.Close(), gs1.ErrSilent)
	})
}

func TestFeedCloseReportsAConnectionThatBroke(t *testing.T) {
	onSlowNets(t, []string{"tcp", "ws", "http"}, func(n *slowNet) {
		feed, follower := n.feed(nil)
		time.AfterFunc(15*time.Second, func() { _ = follower.Close() })
		require.ErrorContains(n, feed.Close(), "1 clients may lack the last frames")
	})
}

func TestSessionCloseOutlastsASlowLink(t *testing.T) {
	onSlowNets(t, []string{"tcp", "tcp+proxy", "tcp+wrapper", "ws", "ws+tls", "ws+proxy", "http"}, func(n *slowNet) {
		server, client := n.pair()
		receiver := n.receive(client)
		require.NoError(n, n.send(unwrappable{server}).Close())
		require.EqualValues(n, slowRows/2, receiver.Stats().Received)
	})
}

func TestClientsSessionCloseOutlastsASlowLink(t *testing.T) {
	onSlowNets(t, []string{"tcp", "tcp+tls", "ws"}, func(n *slowNet) {
		server, client := n.pair()
		receiver := n.receive(server)
		require.NoError(n, n.send(client).Close())
		require.EqualValues(n, slowRows/2, receiver.Stats().Received)
	})
}

func TestSessionCloseReportsADeadLink(t *testing.T) {
	onSlowNets(t, []string{"tcp", "ws", "http"}, func(n *slowNet) {
		server, client := n.pair()
		n.receive(client)
		time.AfterFunc(3*time.Second, n.link.Stall)
		require.ErrorIs(n, n.send(server).Close(), gs1.ErrSilent)
	})
}

func TestSessionCloseAfterAPeerTookEverythingAndLeft(t *testing.T) {
	onSlowNets(t, []string{"tcp", "ws", "http"}, func(n *slowNet) {
		server, client := n.pair()
		sender := gs1.NewSession(server, nil)
		require.NoError(n, sender.Stream(1).End(n.Context()))
		must(client.Recv(n.Context()))
		assert.NoError(n, client.Close())
		time.Sleep(time.Second)
		require.NoError(n, sender.Close())
	})
}

func TestBareWebSocketCloseOutlastsASlowLink(t *testing.T) {
	onSlowNets(t, []string{"ws"}, func(n *slowNet) {
		server, client := n.pair()
		receiver := closing(n, gs1.NewSession(client, &gs1.Options{Raw: true, QueueBytes: 16 << 20}))
		for range slowRows {
			require.NoError(n, server.Send(n.Context(), slowRow))
		}
		require.NoError(n, server.Close())
		require.EqualValues(n, slowRows, receiver.Stats().Received)
	})
}
