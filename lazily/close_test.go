package lazily_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyrtc"
	"github.com/triwire/triwire/lazily/lazilyws"
	"github.com/triwire/triwire/lazily/signaling"
)

// A slowPair is a server and its replica, joined at 1 Mbit/s in simulated time.
type slowPair struct {
	*testing.T
	link    *slowlink.Link
	state   *lazily.State
	server  *lazily.Server
	replica *lazily.Replica
	large   string // takes half a minute, and overfills the send buffer
}

// onSlowLinks runs a test for each route: a transport, perhaps behind a proxy that takes all bytes at once.
func onSlowLinks(t *testing.T, routes []string, test func(p slowPair)) {
	for _, route := range routes {
		t.Run(route, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(newSlowPair(t, route)) })
		})
	}
}

func newSlowPair(t *testing.T, route string) slowPair {
	transport, proxied := strings.CutSuffix(route, "+proxy")
	config := slowlink.Config{Rate: slowlink.Mbit, Delay: 20 * time.Millisecond, SendBuffer: 3 << 20}
	if proxied {
		config.SendBuffer = 8 << 20
	}
	p := slowPair{T: t, link: slowlink.New(config), state: newState("a"), large: strings.Repeat("x", 4<<20)}

	ln := p.link.Listen()
	dial := ln.DialContext
	if proxied {
		ln = slowlink.New(slowlink.Config{}).Listen()
		dial = func(ctx context.Context, _, _ string) (net.Conn, error) {
			back, err := ln.DialContext(ctx, "", "")
			if err != nil {
				return nil, err
			}
			client, front := p.link.Pipe()
			go slowlink.Splice(t.Context(), front, back)
			return client, nil
		}
	}

	opts := lazily.Options{Codec: lazily.Binary, Timeout: 6 * time.Second, Heartbeat: transport == "heartbeat"}
	p.server = newServer(t, p.state, opts)
	dialer := func(ctx context.Context) (io.ReadWriteCloser, error) { return dial(ctx, "", "") }
	if transport == "wrapper" {
		dialer = func(ctx context.Context) (io.ReadWriteCloser, error) {
			conn, err := dial(ctx, "", "")
			return struct{ net.Conn }{conn}, err
		}
	}
	if transport == "websocket" {
		web := &http.Server{Handler: lazilyws.Handler(p.server, nil)}
		t.Cleanup(func() { web.Close() })
		go web.Serve(ln) //nolint:errcheck // the replica tells
		client := &http.Client{Transport: &http.Transport{DialContext: dial}}
		dialer = lazilyws.Dialer("ws://graph.test", &lazilyws.Options{Client: client})
	} else {
		background(t, func(ctx context.Context) error { return p.server.Serve(ctx, ln) })
	}
	p.replica = must(lazily.Attach(t.Context(), must(dialer(t.Context())), &opts))
	t.Cleanup(func() { p.replica.Close() })
	return p
}

func TestShutdownOutlastsASlowLink(t *testing.T) {
	onSlowLinks(t, []string{"tcp", "heartbeat", "heartbeat+proxy", "websocket", "websocket+proxy"}, func(p slowPair) {
		require.NoError(p, p.state.Apply(lazily.CellSet(1, text(p.large))))
		require.NoError(p, p.server.Shutdown(p.Context()))
		require.Equal(p, len(p.large), len(values(p.replica)[0]))
		require.Equal(p, io.EOF, end(p, p.replica))
	})
}

func TestShutdownReportsAPeerThatItGaveUpOn(t *testing.T) {
	onSlowLinks(t, []string{"tcp", "tcp+proxy", "websocket", "websocket+proxy"}, func(p slowPair) {
		require.NoError(p, p.state.Apply(lazily.CellSet(1, text(p.large[:1<<20]))))
		time.AfterFunc(3*time.Second, p.link.Stall)
		require.ErrorIs(p, p.server.Shutdown(p.Context()), lazily.ErrSilent)
		require.NoError(p, p.server.Close())
	})
}

func TestShutdownOnASlowLinkEndsWithItsContext(t *testing.T) {
	onSlowLinks(t, []string{"tcp", "websocket"}, func(p slowPair) {
		require.NoError(p, p.state.Apply(lazily.CellSet(1, text(p.large[:1<<20]))))
		ctx, cancel := context.WithTimeout(p.Context(), time.Second)
		defer cancel()
		require.ErrorIs(p, p.server.Shutdown(ctx), context.DeadlineExceeded)
		require.Equal(p, []string{"a"}, values(p.replica))
	})
}

func TestReplicaCloseOutlastsASlowLink(t *testing.T) {
	onSlowLinks(t, []string{"tcp", "heartbeat", "websocket"}, func(p slowPair) {
		require.NoError(p, p.replica.Write(p.Context(), lazily.Node{ID: 1, Value: text(p.large)}))
		require.NoError(p, p.replica.Close())
		require.Equal(p, len(p.large), len(p.state.Snapshot().Nodes[0].Value.Payload))
	})
}

func TestReplicaCloseReportsLostWrites(t *testing.T) {
	onSlowLinks(t, []string{"tcp", "wrapper", "websocket"}, func(p slowPair) {
		p.link.Stall()
		require.NoError(p, lazily.Set(p.Context(), p.replica, 1, "b"))
		require.ErrorIs(p, p.replica.Close(), lazily.ErrSilent)
	})
}

func TestReplicaThatWroteNothingClosesOnADeadLink(t *testing.T) {
	onSlowLinks(t, []string{"tcp", "websocket"}, func(p slowPair) {
		p.link.Stall()
		start := time.Now()
		require.NoError(p, p.replica.Close())
		require.Less(p, time.Since(start), 2*time.Second)
	})
}

// Pion needs real sockets, so this test takes real time.
func TestShutdownOutlastsASlowDataChannel(t *testing.T) {
	for name, bare := range map[string]bool{"stream": false, "bare": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link := slowlink.New(slowlink.Config{Rate: slowlink.Mbit, Queue: 1 << 20})
			mux := webrtc.NewICEUDPMux(nil, link.Pace(must(net.ListenPacket("udp4", "127.0.0.1:0"))))
			t.Cleanup(func() { mux.Close() })
			paced := func(e *webrtc.SettingEngine) {
				onLoopback(e)
				e.SetICEUDPMux(mux)
			}

			state, opts := newState("a"), lazily.Options{Codec: lazily.Binary}
			s := newServer(t, state, opts)
			web := httptest.NewServer(signaling.NewServer(nil))
			t.Cleanup(web.Close)
			url := web.URL + "/session/test"
			usher := must(signaling.Join(bounded(t), url, 2, nil))
			defer usher.Close()
			background(t, func(ctx context.Context) error {
				return lazilyrtc.Serve(ctx, s, url, &lazilyrtc.Options{Configure: paced, Bare: bare})
			})
			must(usher.Recv(bounded(t)))
			dial := lazilyrtc.Dialer(url, 1, &lazilyrtc.Options{Configure: onLoopback, Bare: bare})
			r := must(lazily.Attach(bounded(t), must(dial(bounded(t))), &opts))
			defer r.Close()

			last := noise(220 << 10)
			require.NoError(t, state.Apply(lazily.CellSet(1, text(last))))
			require.NoError(t, s.Shutdown(bounded(t)))
			require.Equal(t, io.EOF, end(t, r))
			require.Equal(t, len(last), len(values(r)[0]))
		})
	}
}
