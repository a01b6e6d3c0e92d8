package lazily_test

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyrtc"
	"github.com/triwire/triwire/lazily/lazilyws"
	"github.com/triwire/triwire/lazily/shm"
	"github.com/triwire/triwire/lazily/signaling"
)

// A transport serves s until the test ends, and returns the way there.
type transport func(t *testing.T, s *lazily.Server) lazily.Dialer

func background(t *testing.T, serve func(context.Context) error) {
	done := make(chan error)
	go func() { done <- serve(t.Context()) }()
	t.Cleanup(func() { assert.NoError(t, <-done) })
}

func socketPath(t *testing.T) string {
	dir := must(os.MkdirTemp("", "lazily")) //nolint:usetesting // a test's name would make it too long
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "a #socket?")
}

func overSocket(scheme string) transport {
	return func(t *testing.T, s *lazily.Server) lazily.Dialer {
		address := "127.0.0.1:0"
		if scheme == "unix" {
			address = socketPath(t)
		}
		serverTLS, clientTLS, err := certs.Throwaway()
		ln := must(lazily.Listen(t.Context(), scheme+"://"+address, &lazily.Options{TLSConfig: must(serverTLS, err)}))
		background(t, func(ctx context.Context) error { return s.Serve(ctx, ln) })
		return func(ctx context.Context) (io.ReadWriteCloser, error) {
			if scheme == "tls" {
				return (&tls.Dialer{Config: clientTLS}).DialContext(ctx, "tcp", ln.Addr().String())
			}
			return new(net.Dialer).DialContext(ctx, scheme, ln.Addr().String())
		}
	}
}

func overPipes(t *testing.T, s *lazily.Server) lazily.Dialer {
	return func(context.Context) (io.ReadWriteCloser, error) {
		fromServer, toReplica, err := os.Pipe()
		require.NoError(t, err)
		fromReplica, toServer, err := os.Pipe()
		go s.ServeConn(t.Context(), lazily.Join(fromReplica, toReplica)) //nolint:errcheck // the replica tells
		return lazily.Join(fromServer, toServer), err
	}
}

func overWebSocket(t *testing.T, s *lazily.Server) lazily.Dialer {
	web := httptest.NewServer(lazilyws.Handler(s, nil))
	t.Cleanup(web.Close)
	return lazilyws.Dialer("ws://"+web.Listener.Addr().String(), nil)
}

func onLoopback(e *webrtc.SettingEngine) {
	e.SetIncludeLoopbackCandidate(true)
	e.SetIPFilter(net.IP.IsLoopback)
	e.SetNetworkTypes([]webrtc.NetworkType{webrtc.NetworkTypeUDP4})
	e.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
}

func overWebRTC(bare bool) transport {
	return func(t *testing.T, s *lazily.Server) lazily.Dialer {
		web := httptest.NewServer(signaling.NewServer(nil))
		t.Cleanup(web.Close)
		url, opts := "ws://"+web.Listener.Addr().String()+"/session/test", &lazilyrtc.Options{Configure: onLoopback, Bare: bare}
		usher := must(signaling.Join(bounded(t), url, 2, nil))
		defer usher.Close()
		background(t, func(ctx context.Context) error { return lazilyrtc.Serve(ctx, s, url, opts) })
		require.Equal(t, signaling.PeerJoined, must(usher.Recv(bounded(t))).Type)
		return lazilyrtc.Dialer(url, 1, opts)
	}
}

// A rig is one transport with one codec.
type rig struct {
	*testing.T
	transport
	opts  lazily.Options
	large int // a value that needs many writes
}

func (r rig) serve(producer lazily.Producer, opts lazily.Options) (*lazily.Server, lazily.Dialer) {
	s := newServer(r, producer, opts)
	return s, r.transport(r.T, s)
}

// eachTransport is what makes the tests of this file one suite.
func eachTransport(t *testing.T, test func(t rig)) {
	for name, transport := range map[string]transport{
		"unix": overSocket("unix"), "tcp": overSocket("tcp"), "tls": overSocket("tls"), "pipes": overPipes, "shm": overSocket("unix"),
		"websocket": overWebSocket, "webrtc": overWebRTC(false), "bare webrtc": overWebRTC(true),
	} {
		for _, codec := range []lazily.Codec{lazily.JSON, lazily.Binary} {
			t.Run(fmt.Sprint(name, " ", codec), func(t *testing.T) {
				t.Parallel()
				r := rig{t, transport, lazily.Options{Codec: codec}, 600 << 10}
				switch name {
				case "shm":
					r.opts.SharedMemory = shm.Dir{Path: filepath.Join(t.TempDir(), "arenas")}
				case "bare webrtc":
					r.large = 40 << 10
				}
				test(r)
			})
		}
	}
}

func noise(n int) string { return strings.Repeat(rand.Text(), n/26+1)[:n] }

func TestGraphIsMirroredAndWritten(t *testing.T) {
	eachTransport(t, func(t rig) {
		g, first, second := graph.New(nil), noise(t.large), noise(t.large)
		price, note := graph.NewCell(g, 10, &graph.NodeOptions[int]{Key: "shop/price"}), graph.NewCell(g, first, nil)
		double := graph.NewSignal(g, func(tr *graph.Tracker) (int, error) { return 2 * price.Read(tr), nil }, nil)
		_, dial := t.serve(g, t.opts)
		r := connect(t, dial, t.opts)
		require.True(t, first == must(lazily.Get[string](r, note.ID())))
		require.Equal(t, t.opts.Codec == lazily.JSON, r.Snapshot().Nodes[0].Key != "")

		for i := range 200 {
			price.Set(g, i)
		}
		require.NoError(t, lazily.Set(bounded(t), r, note.ID(), second))
		require.NoError(t, lazily.Set(bounded(t), r, price.ID(), 1000))
		for _, err := range r.Changes(bounded(t)) {
			require.NoError(t, err)
			var now int
			r.Read(func(v lazily.View) {
				now = must(lazily.Get[int](v, price.ID()))
				assert.Equal(t, 2*now, must(lazily.Get[int](v, double.ID())))
			})
			if now == 1000 {
				break
			}
		}
		require.True(t, second == must(lazily.Get[string](r, note.ID())))
		want := lazily.ReplicaStats{Live: true, Connects: 1, Snapshots: 1, Deltas: 202}
		if t.opts.SharedMemory != nil {
			want.Blobs = 2
		}
		require.Equal(t, want, r.Stats())
	})
}

func TestGrantsChangeOnALiveConnection(t *testing.T) {
	eachTransport(t, func(t rig) {
		var grants atomic.Pointer[lazily.Grants]
		grants.Store(&lazily.Grants{Read: lazily.Nodes(1), Write: lazily.Nodes(2)})
		state, refusals, opts := newState("a", "b"), make(chan lazily.Refusal, 1), t.opts
		opts.OnRefused = func(_ *lazily.Peer, r lazily.Refusal) { refusals <- r }
		opts.Authorize = func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			if g := grants.Load(); g != nil {
				return *g, nil
			}
			return lazily.Grants{Read: lazily.AllNodes()}, os.ErrPermission
		}
		s, dial := t.serve(state, opts)
		r := connect(t, dial, t.opts)
		require.Equal(t, []string{"a"}, values(r))
		require.NoError(t, r.Write(bounded(t), lazily.Node{ID: 1, Value: text("x")}, lazily.Node{ID: 2, Value: text("y")}))
		require.Equal(t, lazily.Refusal{Node: 1, Err: lazily.ErrDenied}, <-refusals)

		grants.Store(&lazily.Grants{Read: lazily.Nodes(2)})
		s.Reauthorize()
		awaitValues(t, r, "y")
		require.NoError(t, lazily.Set(bounded(t), r, 2, "z"))
		require.Equal(t, lazily.Refusal{Node: 2, Err: lazily.ErrDenied}, <-refusals)
		require.EqualValues(t, 1, r.Stats().Connects)

		grants.Store(nil)
		s.Reauthorize()
		eventually(t, func() bool { return !r.Stats().Live })
		r.Close()
		_, err := lazily.Connect(bounded(t), dial, &t.opts)
		require.ErrorContains(t, err, "perhaps to refuse")
	})
}

func TestSourceRestartsAtTheSameEpoch(t *testing.T) {
	eachTransport(t, func(t rig) {
		_, before := t.serve(newState("same", "old", "gone"), t.opts)
		_, after := t.serve(newState("same", "new"), t.opts)
		c := &cable{to: before}
		r := connect(t, c.dial, t.opts)
		for change, err := range r.Changes(bounded(t)) {
			if require.NoError(t, err); len(change.Added) == 3 {
				c.move(after)
			} else if change.Live {
				require.Equal(t, lazily.Change{
					Epoch: 7, Live: true,
					Changed: []lazily.Node{{ID: 2, TypeTag: "string", Value: text("new")}},
					Removed: []lazily.Node{{ID: 3, TypeTag: "string", Value: text("gone")}},
				}, change)
				return
			}
		}
	})
}

func TestHandshakeFailsClosed(t *testing.T) {
	eachTransport(t, func(t rig) {
		s, dial := t.serve(newState("a"), t.opts)
		for field, opts := range map[string]lazily.Options{"codec": {Codec: lazily.Postcard}, "session_id": {Codec: t.opts.Codec, Session: "other"}} {
			_, err := lazily.Connect(bounded(t), dial, &opts)
			var mismatch *lazily.HandshakeError
			require.ErrorAs(t, err, &mismatch)
			require.Equal(t, field, mismatch.Field)
		}
		require.Zero(t, s.Stats())
	})
}

func TestSnapshotThatIsTooLargeEndsTheReplica(t *testing.T) {
	eachTransport(t, func(t rig) {
		small, state := t.opts, newState("a")
		small.MaxFrameBytes = 2000
		s, dial := t.serve(state, small)
		r := connect(t, dial, t.opts)
		require.ErrorIs(t, lazily.Set(bounded(t), r, 1, noise(3000)), lazily.ErrFrameTooLarge)

		// A Delta that is too large gives way to a Snapshot, which may fit.
		require.NoError(t, state.Apply(lazily.CellSet(1, text(noise(3000))), lazily.CellSet(1, text("b"))))
		awaitValues(t, r, "b")
		require.NoError(t, state.Apply(lazily.CellSet(1, text(noise(3000)))))
		_, again := lazily.Connect(bounded(t), dial, &t.opts)
		for _, err := range []error{end(t, r), again} {
			require.ErrorIs(t, err, lazily.ErrFrameTooLarge)
			require.ErrorContains(t, err, "2000 (Options.MaxFrameBytes")
		}
		require.EqualValues(t, 2, s.Stats().Snapshots)
	})
}

func TestSlowReplicaHoldsUpNobody(t *testing.T) {
	eachTransport(t, func(t rig) {
		state, opts, release := newState(""), t.opts, make(chan struct{})
		opts.BacklogBytes, opts.MinBlobBytes = 100<<10, 1<<20
		s, dial := t.serve(state, opts)
		opts.OnMessage = func(m lazily.Message) {
			if m.Delta != nil {
				<-release
			}
		}
		slow, quick := connect(t, dial, opts), connect(t, dial, t.opts)
		resume := sync.OnceFunc(func() { close(release) })
		defer resume()
		var last string
		for s.Stats().Overflows == 0 {
			last = noise(40 << 10)
			require.NoError(t, state.Apply(lazily.CellSet(1, text(last))))
			awaitValues(t, quick, last)
		}
		resume()
		awaitValues(t, slow, last)
		require.EqualValues(t, []int64{1, 2, 1}, []int64{slow.Stats().Connects, slow.Stats().Snapshots, quick.Stats().Snapshots})
	})
}

func greeting(codec lazily.Codec) string {
	return fmt.Sprintf(`{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"%s","max_frame_size":1000,"peer_id":5,"session_id":"default"}`, codec)
}

func TestBadFrameClosesThatConnectionAlone(t *testing.T) {
	eachTransport(t, func(t rig) {
		state, opts, log := newState("a"), t.opts, make(journal, 10)
		opts.Logger = slog.New(slog.NewTextHandler(log, nil))
		_, dial := t.serve(state, opts)
		r, hello := connect(t, dial, t.opts), string(framed(greeting(opts.Codec)))
		for want, sent := range map[string]string{
			"message, byte 0":                   hello + string(framed("?")),
			"above the limit of 1000 (Options.": hello + string(framed(noise(2000))),
			"handshake: peer_id":                string(framed(strings.Replace(greeting(opts.Codec), "5", "-5", 1))),
			"Options.NoHandshake":               string(framed(`{"Delta":{}}`)),
		} {
			conn := must(dial(bounded(t)))
			if messages, ok := conn.(interface{ LimitFrames(int) int }); ok {
				messages.LimitFrames(1000)
			}
			must(io.WriteString(conn, sent))
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
			require.Contains(t, <-log, want)
		}
		require.NoError(t, state.Apply(lazily.CellSet(1, text("b"))))
		awaitValues(t, r, "b")
		require.EqualValues(t, 1, r.Stats().Connects)
	})
}

func TestHeartbeatsNoticeAFrozenPeer(t *testing.T) {
	eachTransport(t, func(t rig) {
		opts := t.opts
		opts.Heartbeat, opts.Timeout = true, time.Second
		log := make(journal, 10)
		opts.Logger = slog.New(slog.NewTextHandler(log, nil))
		_, dial := t.serve(newState("a"), opts)
		frozen := must(dial(bounded(t)))
		defer frozen.Close()
		must(frozen.Write(framed(greeting(opts.Codec))))
		require.Contains(t, <-log, "the peer is silent")
	})
}

func TestShutdownDeliversAllThatWasPublished(t *testing.T) {
	eachTransport(t, func(t rig) {
		state := newState("a", "b")
		s, dial := t.serve(state, t.opts)
		leaver := connect(t, dial, t.opts)
		require.NoError(t, lazily.Set(bounded(t), leaver, 2, "last words"))
		require.NoError(t, leaver.Close())
		require.ErrorIs(t, end(t, leaver), lazily.ErrClosed)

		r := must(lazily.Attach(bounded(t), must(dial(bounded(t))), &t.opts))
		awaitValues(t, r, "a", "last words")
		for i := range 100 {
			require.NoError(t, state.Apply(lazily.CellSet(1, text(fmt.Sprint(i)))))
		}
		require.NoError(t, s.Shutdown(bounded(t)))
		require.Equal(t, io.EOF, end(t, r))
		require.Equal(t, []string{"99", "last words"}, values(r))
	})
}
