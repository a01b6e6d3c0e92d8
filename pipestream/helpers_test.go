package pipestream

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go/testutils/simnet"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/internal/certs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func tlsPair(t testing.TB) (server, client *tls.Config) {
	server, client, err := certs.Throwaway()
	require.NoError(t, err)
	client.ServerName = "localhost"
	return server, client
}

// bounded turns a hang into a failure.
func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, time.Millisecond)
}

func serveOn(t testing.TB, s *Server, socket net.PacketConn) *tls.Config {
	var client *tls.Config
	s.TLSConfig, client = tlsPair(t)
	served := make(chan error, 1)
	go func() { served <- s.Serve(t.Context(), socket) }()
	t.Cleanup(func() {
		assert.NoError(t, s.Close())
		assert.NoError(t, <-served)
	})
	return client
}

func loopback(t testing.TB) net.PacketConn {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	return socket
}

// listen serves on loopback.
func listen(t testing.TB, s *Server) (addr string, client *tls.Config) {
	socket := loopback(t)
	return socket.LocalAddr().String(), serveOn(t, s, socket)
}

func dial(t testing.TB, addr string, client *tls.Config, opts *Options) *Conn {
	conn, err := Dial(bounded(t), "pipestream://"+addr+"/test", client, opts)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func connect(t testing.TB, s *Server, opts *Options) *Conn {
	addr, client := listen(t, s)
	return dial(t, addr, client, opts)
}

// A link is a simulated network, for tests that run on synctest's clock.
type link struct {
	simnet.PerfectRouter
	lossPercent atomic.Int32
	jitter      atomic.Int32 // in milliseconds, beyond the usual 2

	mu  sync.Mutex
	rng *rand.Rand
}

func newLink() *link { return &link{rng: rand.New(rand.NewPCG(1, 5))} }

func (l *link) SendPacket(p simnet.Packet) error {
	l.mu.Lock()
	lost, delay := l.rng.Int32N(100) < l.lossPercent.Load(), time.Duration(5+l.rng.Int32N(3+l.jitter.Load()))*time.Millisecond
	l.mu.Unlock()
	if !lost {
		time.AfterFunc(delay, func() { _ = l.PerfectRouter.SendPacket(p) })
	}
	return nil
}

func (l *link) node(port int) *simnet.SimConn {
	return simnet.NewSimConn(&net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port}, l)
}

func connectSimulated(t *testing.T, s *Server, opts *Options) (*Conn, *link) {
	l := newLink()
	socket := l.node(1)
	client := serveOn(t, s, socket)
	conn, err := dialOn(t.Context(), l.node(2), socket.LocalAddr(), "test", secure(client), opts.withDefaults())
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn, l
}

var echo = HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
	_, err := io.Copy(w, e.Body)
	return err
})

// A desk is a handler that echoes, and that the metadata of an entity can make
// fail, or wait until it is released.
type desk struct {
	arrived chan string
	release chan struct{}
}

func newDesk() *desk { return &desk{make(chan string, 10_000), make(chan struct{})} }

func do(what string) Header { return Header{Metadata: map[string]string{"do": what}} }

func (d *desk) ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error {
	d.arrived <- e.Metadata["do"]
	switch e.Metadata["do"] {
	case "fail":
		return io.ErrClosedPipe
	case "wait":
		select {
		case <-d.release:
		case <-ctx.Done():
			d.arrived <- "canceled"
			return ctx.Err()
		}
	}
	return echo(ctx, w, e)
}

func text(s string) io.Reader { return strings.NewReader(s) }

func noise(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return string(b)
}

// pipe hides all of a reader but Read.
type pipe struct{ io.Reader }

func process(t testing.TB, conn *Conn, h Header, src io.Reader) (string, error) {
	var out bytes.Buffer
	_, err := conn.Process(bounded(t), &out, h, src)
	return out.String(), err
}

func requireEcho(t *testing.T, conn *Conn, payload string) {
	t.Helper()
	got, err := process(t, conn, Header{}, text(payload))
	require.NoError(t, err)
	require.True(t, got == payload, "%d bytes came back for %d", len(got), len(payload))
}

func dehydrate(t *testing.T, conn *Conn, opts *TreeOptions) *Tree {
	tree, err := conn.Dehydrate(bounded(t), Header{}, opts)
	require.NoError(t, err)
	return tree
}

// gathered joins the results of a tree, with "!" for each failure.
func gathered(t *testing.T, tree *Tree) string {
	var out strings.Builder
	for r, err := range tree.Results(bounded(t)) {
		if err != nil {
			out.WriteString("!")
		}
		n, err := io.Copy(&out, r.Body)
		assert.NoError(t, err)
		assert.Equal(t, r.Size, n)
	}
	return out.String()
}

// requireIdle checks that both ends have given back all that their entities held.
func requireIdle(t *testing.T, s *Server, client *Conn) {
	t.Helper()
	s.mu.Lock()
	conns := []*Conn{client}
	for c := range s.conns {
		conns = append(conns, c)
	}
	s.mu.Unlock()
	for _, c := range conns {
		eventually(t, func() bool {
			c.engine.mu.Lock()
			defer c.engine.mu.Unlock()
			r, s := c.receiver, c.sender
			return len(r.open)+len(r.families)+r.chunks == 0 && r.headerBytes == 0 && r.held.Idle() &&
				len(s.unresolved) == 0 && s.unsentBytes == 0 && s.payloads.spool.Idle() &&
				c.scheduler.queue.Len()+c.scheduler.running == 0 && len(c.requests.pending)+c.requests.answering == 0 &&
				len(c.documents.roots) == 0 && c.engine.waiters.LenLocked()+len(s.syncs) == 0
		})
	}
}

// dialOn connects from socket, which it takes over.
func dialOn(ctx context.Context, socket net.PacketConn, addr net.Addr, session string, tlsConf *tls.Config, opts Options) (*Conn, error) {
	r, err := connectQUIC(ctx, socket, addr, tlsConf, opts)
	if err != nil {
		return nil, err
	}
	return negotiate(ctx, r, session, opts)
}
