package integration

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/integration/lines"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// lazilyPy is Python's package lazily 0.45.0, with a TCP socket around it.
type lazilyPy struct {
	t    *testing.T
	peer *lines.Peer
}

// withLazilyPy runs a test with a peer that has a handshake, and with one that has none, strictly and leniently.
func withLazilyPy(t *testing.T, test func(t *testing.T, py lazilyPy, opts lazily.Options)) {
	t.Parallel()
	python := filepath.Join(os.Getenv("TOOLS"), "lazily-py", "bin", "python")
	for _, mode := range []string{"handshake", "bare", "lenient"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			py := lazilyPy{t, startPeer(t, python, "testdata/lazily_peer.py", mode)}
			test(t, py, lazily.Options{NoHandshake: mode != "handshake", Lenient: mode == "lenient"})
		})
	}
}

// do makes each request in turn, and returns the last answer.
func (p lazilyPy) do(requests ...string) (answer string) {
	p.t.Helper()
	for _, request := range requests {
		words, err := p.peer.Ask(request)
		require.NoError(p.t, err, request)
		answer = strings.Join(words, " ")
	}
	return answer
}

func TestPythonIsAReplicaOfOurs(t *testing.T) {
	withLazilyPy(t, func(t *testing.T, py lazilyPy, opts lazily.Options) {
		ctx := within(t, 2*time.Minute)
		g := graph.New(nil)
		cell := graph.NewCell(g, "first", &graph.NodeOptions[string]{Key: "cells/1"})
		graph.NewSignal(g, func(t *graph.Tracker) (string, error) { return strings.ToUpper(cell.Read(t)), nil }, nil)

		var runs atomic.Int64
		opts.Authorize = func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes(), Commands: true, Identity: "py"}, nil
		}
		opts.OnCommand = func(ctx context.Context, c lazily.Command) error {
			runs.Add(1)
			cell.Set(g, string(c.Payload)+"-"+lazily.Identity(ctx))
			return nil
		}
		server := lazily.NewServer(g, &opts)
		defer server.Close()
		ln := must(lazily.Listen(ctx, "tcp://127.0.0.1:0", nil))
		go server.Serve(ctx, ln) //nolint:errcheck // the peer tells
		_, port, _ := net.SplitHostPort(ln.Addr().String())
		dial := "dial " + port

		py.do(dial, "await 2 FIRST", "set 1 héllo", "await 2 HÉLLO", "settle", "drop")
		cell.Set(g, "later")
		py.do(dial, "await 2 LATER", "settle")
		require.Equal(t, "later", must(cell.Get(g)), "the old write has not come back")
		py.do("drop", "set 1 offline", dial, "await 2 OFFLINE", "settle")
		if opts.NoHandshake {
			return
		}

		require.Equal(t, "applied", py.do("call c1 shop sign hi"))
		require.Equal(t, "applied", py.do("await 2 HI-PY", "drop", dial, "call c1 shop sign hi"))
		require.EqualValues(t, 1, runs.Load())

		const edit = ` triwire edit [{"key":"cells/1","value":"edited","old":"hi-py"}]`
		require.Equal(t, "applied", py.do("call c2"+edit))
		require.Contains(t, py.do("await 2 EDITED", "call c3"+edit), "rejected conflict: ")
	})
}

func TestPythonIsOurProducer(t *testing.T) {
	withLazilyPy(t, func(t *testing.T, py lazilyPy, opts lazily.Options) {
		ctx := within(t, 2*time.Minute)
		addr := "127.0.0.1:" + py.do("listen first")
		dial := func(ctx context.Context) (io.ReadWriteCloser, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", addr)
		}
		connect := func() *lazily.Replica {
			connected := make(chan *lazily.Replica)
			go func() { connected <- must(lazily.Connect(ctx, dial, &opts)) }()
			py.do("accept", "serve")
			return <-connected
		}
		await := func(r *lazily.Replica, connects int64, want string) {
			for _, err := range r.Changes(ctx) {
				require.NoError(t, err)
				got, _ := lazily.GetKey[string](r, "cells/1")
				if r.Stats().Connects == connects && got == want {
					return
				}
			}
		}

		r := connect()
		defer r.Close()
		await(r, 1, "first")
		require.NoError(t, lazily.Set(ctx, r, 1, "héllo"))
		await(r, 1, "héllo")

		py.do("drop", "accept", "serve")
		await(r, 2, "héllo")
		require.NoError(t, lazily.Set(ctx, r, 1, "again"))
		await(r, 2, "again")

		py.do("await 1 again")
		require.NoError(t, lazily.Set(ctx, r, 1, "lost"))
		py.do("lose", "drop", "set 1 offline", "accept", "serve")
		await(r, 3, "offline")
		require.NoError(t, lazily.Set(ctx, r, 1, "after-a-gap"))
		await(r, 3, "after-a-gap")

		// The driver goes on with the numbers of this Replica, and a new one has to follow.
		py.do("await 1 after-a-gap")
		if opts.Lenient {
			py.do("settle")
		}
		require.NoError(t, r.Close())
		py.do("drop")
		r = connect()
		defer r.Close()
		require.NoError(t, lazily.Set(ctx, r, 1, "anew"))
		await(r, 1, "anew")

		err := r.Call(ctx, lazily.Command{Namespace: "shop", Name: "greet", Payload: []byte("hi")})
		if opts.NoHandshake {
			require.ErrorIs(t, err, errors.ErrUnsupported)
			py.do("drop")
			return
		}
		require.NoError(t, err)
		err = r.Call(ctx, lazily.Command{Namespace: "shop", Name: "other"})
		require.ErrorIs(t, err, lazily.ErrRejected)
		require.EqualError(t, err, "no such command")
		require.Equal(t, "shop/greet:hi shop/other:", py.do("drop", "commands"))
	})
}
