package gs1http_test

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/internal/certs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func closing[T interface{ Close() error }](t testing.TB, c T) T {
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// patient bounds a wait that should end at once.
func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, time.Millisecond)
}

func step(n int) map[string]any { return map[string]any{"n": n, "pad": strings.Repeat("x", 120)} }

// serve starts a server. Schemes that end in s have TLS, and https has HTTP/2.
func serve(t testing.TB, scheme string, handler http.Handler, configure ...func(*http.Server)) (url string, client *http.Client) {
	server := httptest.NewUnstartedServer(handler)
	for _, c := range configure {
		c(server.Config)
	}
	if server.EnableHTTP2 = scheme == "https"; scheme == "https" || scheme == "wss" {
		server.StartTLS()
	} else {
		server.Start()
	}
	t.Cleanup(server.Close)
	return scheme + "://" + server.Listener.Addr().String(), server.Client()
}

var (
	httpSchemes = []string{"http", "https", "ws", "wss"}
	schemes     = append([]string{"tcp", "tls"}, httpSchemes...)
)

func eachScheme(t *testing.T, schemes []string, test func(t *testing.T, scheme string)) {
	for _, scheme := range schemes {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			test(t, scheme)
		})
	}
}

func handlerFor(scheme string, feed *gs1.Feed) http.Handler {
	if strings.HasPrefix(scheme, "ws") {
		return gs1http.WebSocket(feed, nil)
	}
	return gs1http.SSE(feed, nil)
}

var tlsConfigs = sync.OnceValues(func() (server, client *tls.Config) {
	server, client, err := certs.Throwaway()
	if err != nil {
		panic(err)
	}
	return server, client
})

// listen returns a listener for tcp or tls, and sets opts to dial it.
func listen(scheme string, opts *gs1.Options) net.Listener {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	if scheme == "tls" {
		var server *tls.Config
		server, opts.TLSConfig = tlsConfigs()
		return tls.NewListener(ln, server)
	}
	return ln
}

func serveTCP(t testing.TB, feed *gs1.Feed, ln net.Listener) {
	served := make(chan error)
	go func() { served <- feed.Serve(t.Context(), ln) }()
	t.Cleanup(func() { require.NoError(t, <-served) })
}

func follow(t *testing.T, scheme string, feed *gs1.Feed, opts gs1.Options, configure ...func(*http.Server)) *gs1.Follower {
	if scheme == "tcp" || scheme == "tls" {
		ln := listen(scheme, &opts)
		serveTCP(t, feed, ln)
		return closing(t, must(gs1.Follow(t.Context(), ln.Addr().String(), &opts)))
	}
	url, client := serve(t, scheme, handlerFor(scheme, feed), configure...)
	return closing(t, must(gs1http.Follow(t.Context(), url, &gs1http.Options{Client: client, GS1: &opts})))
}

// connect returns the two ends of a bare connection.
func connect(t *testing.T, scheme string, sending, receiving gs1.Options) (server, client gs1.Conn) {
	accepted := make(chan gs1.Conn, 1)
	if scheme == "tcp" || scheme == "tls" {
		ln := closing(t, listen(scheme, &receiving))
		go func() {
			socket := must(ln.Accept())
			if secure, ok := socket.(*tls.Conn); ok {
				_ = secure.HandshakeContext(t.Context())
			}
			accepted <- gs1.NewConn(socket, socket, &sending)
		}()
		client = must(gs1.Dial(t.Context(), ln.Addr().String(), &receiving))
	} else {
		accept := gs1http.AcceptSSE
		if strings.HasPrefix(scheme, "ws") {
			accept = gs1http.AcceptWebSocket
		}
		url, httpClient := serve(t, scheme, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			conn := notifying{must(accept(w, r, &gs1http.Options{GS1: &sending})), make(chan struct{}, 8)}
			accepted <- conn
			<-conn.closed
		}))
		client = must(gs1http.Dial(t.Context(), url, &gs1http.Options{Client: httpClient, GS1: &receiving}))
	}
	server = <-accepted
	t.Cleanup(func() {
		var both sync.WaitGroup
		both.Go(func() { _ = server.Close() })
		both.Go(func() { _ = client.Close() })
		both.Wait()
	})
	return server, client
}

type notifying struct {
	gs1.Conn
	closed chan struct{}
}

func (c notifying) Close() error {
	defer func() { c.closed <- struct{}{} }()
	return c.Conn.Close()
}
