package integration

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyws"
)

// A mutableConn can be made to lose all that is written to it.
type mutableConn struct {
	net.Conn
	muted atomic.Bool
}

func (c *mutableConn) Write(p []byte) (int, error) {
	if c.muted.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

type mutableListener struct{ net.Listener }

func (l mutableListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return &mutableConn{Conn: conn}, err
}

// mutableConnKey is the context key of a request's mutableConn.
type mutableConnKey struct{}

// startScriptServer puts a new server in current. Its commands break the connection that they came by.
func startScriptServer(t *testing.T, current *atomic.Pointer[lazily.Server]) {
	g := graph.New(nil)
	graph.NewCell(g, 0, &graph.NodeOptions[int8]{Key: "i8"})
	graph.NewCell(g, math.MaxUint64, &graph.NodeOptions[uint64]{Key: "u64"})
	graph.NewCell(g, 0, &graph.NodeOptions[float64]{Key: "f64"})
	graph.NewCell(g, false, &graph.NodeOptions[bool]{Key: "bool"})
	graph.NewCell(g, "", &graph.NodeOptions[string]{Key: "string"})
	graph.NewCell(g, nil, &graph.NodeOptions[[]byte]{Key: "bytes"})
	graph.NewCell(g, json.RawMessage(`"\u003c"`), &graph.NodeOptions[json.RawMessage]{Key: "json"})
	graph.NewCell(g, nil, &graph.NodeOptions[chan int]{Key: "opaque"})
	count := graph.NewCell(g, 0, &graph.NodeOptions[int]{Key: "count"})

	server := lazily.NewServer(g, &lazily.Options{
		MaxFrameBytes: 4 << 20,
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes(), Commands: true}, nil
		},
		OnCommand: func(ctx context.Context, c lazily.Command) error {
			if c.Name == "refuse" {
				return errors.New(string(c.Payload))
			}
			count.Update(g, func(n int) int { return n + 1 })

			conn := ctx.Value(mutableConnKey{}).(*mutableConn)
			switch c.Name {
			case "mute":
				conn.muted.Store(true)
			case "cut":
				return conn.Close()
			case "restart":
				startScriptServer(t, current)
				return conn.Close()
			}
			return nil
		},
	})
	t.Cleanup(func() { _ = server.Close() })
	current.Store(server)
}

func TestLazilyJSInChromium(t *testing.T) {
	t.Parallel()
	var current atomic.Pointer[lazily.Server]
	startScriptServer(t, &current)

	mux := http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir("testdata")))
	mux.Handle("/lazily.js", lazilyws.Script())
	mux.HandleFunc("/graph", func(w http.ResponseWriter, r *http.Request) {
		lazilyws.Handler(current.Load(), nil).ServeHTTP(w, r)
	})
	web := httptest.NewUnstartedServer(mux)
	web.Listener = mutableListener{web.Listener}
	web.Config.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, mutableConnKey{}, conn)
	}
	web.Start()
	t.Cleanup(web.Close)

	page := startBrowser(t)
	require.NoError(t, chromedp.Do(page.ctx, chromedp.Navigate(web.URL+"/lazily_script.html")))
	page.shows("output", "passed")
}
