package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyrtc"
	"github.com/triwire/triwire/lazily/lazilyws"
	"github.com/triwire/triwire/lazily/signaling"
	"github.com/triwire/triwire/pipestream"
)

// A visit connects to a server, has it do one thing, and checks that. It stays until leave has been called.
// If it is rude, it leaves work unfinished.
type visit func(ctx context.Context, rude bool) (leave func() error, _ error)

// servers has the means to start each kind of server, on each of its transports.
var servers = map[string]func(*testing.T) visit{
	"gs1 on tcp":       func(t *testing.T) visit { return feedOn(t, "tcp") },
	"gs1 on sse":       func(t *testing.T) visit { return feedOn(t, "http") },
	"gs1 on websocket": func(t *testing.T) visit { return feedOn(t, "ws") },
	"lazily on tcp":    func(t *testing.T) visit { return graphOn(t, "tcp") },
	"lazily on ws":     func(t *testing.T) visit { return graphOn(t, "ws") },
	"signaling":        signalingServer,
	"pipestream":       processor,
	"lazily on webrtc": func(t *testing.T) visit { return graphOn(t, "rtc") },
}

func serveHTTP(t *testing.T, h http.Handler) (addr string) {
	web := httptest.NewServer(h)
	t.Cleanup(web.Close)
	return web.Listener.Addr().String()
}

func serveTCP(t *testing.T, serve func(context.Context, net.Listener) error) (addr string) {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	go serve(t.Context(), ln) //nolint:errcheck // if it fails, so does a visit
	return ln.Addr().String()
}

func feedOn(t *testing.T, scheme string) visit {
	feed := gs1.NewFeed(&gs1.Options{LogBytes: 16 << 10})
	var follow func(context.Context) (*gs1.Follower, error)
	if scheme == "tcp" {
		addr := serveTCP(t, feed.Serve)
		follow = func(ctx context.Context) (*gs1.Follower, error) { return gs1.Follow(ctx, addr, nil) }
	} else {
		addr := serveHTTP(t, map[string]http.Handler{"http": gs1http.SSE(feed, nil), "ws": gs1http.WebSocket(feed, nil)}[scheme])
		follow = func(ctx context.Context) (*gs1.Follower, error) { return gs1http.Follow(ctx, scheme+"://"+addr, nil) }
	}
	t.Cleanup(func() { feed.Close() })
	var visits atomic.Int64
	return func(ctx context.Context, rude bool) (func() error, error) {
		if n := visits.Add(1); n%50 == 1 {
			must(0, feed.Stream(1).Set(ctx, n))
		}
		follower, err := follow(ctx)
		if err != nil {
			return nil, err
		}
		for u := (gs1.Update{}); !rude && !u.Changed && (err == nil || errors.Is(err, gs1.ErrGap)); {
			u, err = follower.Recv(ctx)
		}
		return follower.Close, err
	}
}

func onLoopback(e *webrtc.SettingEngine) {
	e.SetIncludeLoopbackCandidate(true)
	e.SetIPFilter(net.IP.IsLoopback)
	e.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
}

func graphOn(t *testing.T, scheme string) visit {
	g := graph.New(nil)
	cell := graph.NewCell(g, 0, nil)
	server := lazily.NewServer(g, &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes()}, nil
	}})
	var connect func(context.Context) (*lazily.Replica, error)
	switch scheme {
	case "tcp":
		addr := serveTCP(t, server.Serve)
		connect = func(ctx context.Context) (*lazily.Replica, error) { return lazily.Dial(ctx, "tcp://"+addr, nil) }
	case "rtc":
		url, opts := "ws://"+serveHTTP(t, signaling.NewServer(nil))+"/session/s", &lazilyrtc.Options{Configure: onLoopback}
		go lazilyrtc.Serve(t.Context(), server, url, opts) //nolint:errcheck // if it fails, so does a visit
		require.Eventually(t, func() bool {
			client := must(signaling.Join(t.Context(), url, lazily.PeerID(2+rand.N(1<<40)), nil))
			defer client.Close()
			return slices.Contains(client.Peers(), 1)
		}, time.Minute, 10*time.Millisecond)
		connect = func(ctx context.Context) (*lazily.Replica, error) {
			return lazily.Connect(ctx, lazilyrtc.Dialer(url, 1, opts), nil)
		}
	default:
		dial := lazilyws.Dialer("ws://"+serveHTTP(t, lazilyws.Handler(server, nil)), nil)
		connect = func(ctx context.Context) (*lazily.Replica, error) { return lazily.Connect(ctx, dial, nil) }
	}
	t.Cleanup(func() { server.Close() })
	var visits atomic.Int64
	return func(ctx context.Context, rude bool) (func() error, error) {
		replica, err := connect(ctx)
		if err != nil {
			return nil, err
		}
		if n := int(visits.Add(1)); n%50 == 1 {
			err = lazily.Set(ctx, replica, cell.ID(), n)
		}
		if !rude && err == nil {
			err = replica.Resync(ctx)
		}
		return replica.Close, err
	}
}

func signalingServer(t *testing.T) visit {
	addr := serveHTTP(t, signaling.NewServer(nil))
	var visits atomic.Uint64
	return func(ctx context.Context, rude bool) (func() error, error) {
		id := lazily.PeerID(visits.Add(1))
		client, err := signaling.Join(ctx, fmt.Sprint("ws://", addr, "/session/", id/10), id, nil)
		if err != nil {
			return nil, err
		}
		err = client.Send(ctx, signaling.Message{Type: signaling.Offer, To: id, SDP: "to itself"})
		for m := (signaling.Message{}); !rude && err == nil && m.SDP == ""; {
			m, err = client.Recv(ctx)
		}
		return client.Close, err
	}
}

func processor(t *testing.T) visit {
	s := newSite(t)
	uri := s.serve(&pipestream.Server{Handler: handler(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		switch e.Metadata["do"] {
		case "panic":
			panic("in the handler")
		case "wait":
			<-ctx.Done()
		}
		return echo(ctx, w, e)
	})})
	payload := noise(20_000)
	return func(ctx context.Context, rude bool) (func() error, error) {
		conn, err := pipestream.Dial(ctx, uri, s.clientTLS, nil)
		for errors.Is(err, pipestream.CodeIdleTimeout) && ctx.Err() == nil { // a handshake has 5 s, which a busy machine can miss
			conn, err = pipestream.Dial(ctx, uri, s.clientTLS, nil)
		}
		if err != nil {
			return nil, err
		}
		if rude {
			ctx, dropResults := context.WithCancel(ctx)
			tree, err := conn.Dehydrate(ctx, pipestream.Header{}, nil)
			for _, do := range []string{"panic", "wait", "echo"} {
				if err == nil {
					err = tree.Send(ctx, pipestream.Header{Metadata: map[string]string{"do": do}}, strings.NewReader(payload))
				}
			}
			return func() error { defer dropResults(); return conn.Close() }, err
		}
		var result bytes.Buffer
		if _, err = conn.Process(ctx, &result, pipestream.Header{}, strings.NewReader(payload)); err == nil && result.String() != payload {
			err = io.ErrUnexpectedEOF
		}
		return func() error { return conn.Shutdown(ctx) }, err
	}
}
