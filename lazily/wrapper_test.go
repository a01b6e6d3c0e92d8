package lazily_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"os"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/lazily"
)

// A wrapped connection has no optional method but Unwrap.
type wrapped struct {
	io.ReadWriteCloser
	closed atomic.Bool
}

func (w *wrapped) Unwrap() io.ReadWriteCloser { return w.ReadWriteCloser }

func (w *wrapped) Close() error {
	w.closed.Store(true)
	return w.ReadWriteCloser.Close()
}

// An inverted socket flips every bit. It has all the methods of the socket, and Unwrap too.
type inverted struct{ *net.UnixConn }

func (c inverted) Unwrap() net.Conn { return c.UnixConn }

func (c inverted) Read(p []byte) (int, error) {
	n, err := c.UnixConn.Read(p)
	copy(p, invert(p[:max(n, 0)]))
	return n, err
}

func (c inverted) Write(p []byte) (int, error) { return c.UnixConn.Write(invert(p)) }

func invert(p []byte) []byte {
	flipped := make([]byte, len(p))
	for i, b := range p {
		flipped[i] = ^b
	}
	return flipped
}

func socketPair(t *testing.T) (near, far *net.UnixConn) {
	ln := must(net.Listen("unix", socketPath(t)))
	defer ln.Close()
	near = must(net.Dial("unix", ln.Addr().String())).(*net.UnixConn)
	return near, must(ln.Accept()).(*net.UnixConn)
}

func TestWrappedWebSocketWorks(t *testing.T) {
	dial := overWebSocket(t, newServer(t, newState("a"), lazily.Options{}))
	conn := &wrapped{ReadWriteCloser: must(dial(bounded(t)))}
	r := must(lazily.Attach(bounded(t), conn, nil))
	defer r.Close()
	require.Equal(t, []string{"a"}, values(r))
}

func TestIdentityIsFoundUnderAWrapper(t *testing.T) {
	serverTLS, clientTLS, err := certs.Throwaway()
	require.NoError(t, err)
	clientTLS.ServerName = "127.0.0.1"
	s := newServer(t, newState("a"), lazily.Options{})
	near, far := socketPair(t)
	conn := &wrapped{ReadWriteCloser: tls.Server(far, serverTLS)}
	go s.ServeConn(t.Context(), conn) //nolint:errcheck // the replica tells
	r := must(lazily.Attach(bounded(t), tls.Client(near, clientTLS), nil))
	defer r.Close()

	peer := s.Peers()[0]
	require.Equal(t, far.RemoteAddr(), peer.Addr)
	require.Equal(t, clientTLS.Certificates[0].Certificate[0], peer.Certificate.Raw)
	if runtime.GOOS == "linux" {
		require.Equal(t, os.Getpid(), peer.Process.PID)
	}
	require.NoError(t, s.Close())
	require.True(t, conn.closed.Load())
}

// An unanswered connection reports that its pings get no answer.
type unanswered struct{ net.Conn }

func (unanswered) KeepAlive(context.Context, time.Duration) bool { return false }

func TestPingsAndDeadlinesAreFoundUnderAWrapper(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, newState("a"), lazily.Options{NoHandshake: true})
		_, far := net.Pipe()
		err := s.ServeConn(t.Context(), &wrapped{ReadWriteCloser: unanswered{far}})
		require.ErrorContains(t, err, "answered nothing")

		_, far = net.Pipe()
		conn := &wrapped{ReadWriteCloser: far}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err = lazily.NewReader(conn, nil).Recv(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)

		ctx, cancel = context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		err = lazily.NewWriter(conn, nil).Send(ctx, lazily.Message{OutboxAck: &lazily.OutboxAck{}})
		require.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

// With this many peers, a Delta goes to each bare socket in a direct write.
func TestNoWriteBypassesAWrapper(t *testing.T) {
	const peers = 12
	serverTLS, clientTLS, err := certs.Throwaway()
	require.NoError(t, err)
	clientTLS.ServerName = "127.0.0.1"

	for name, wrap := range map[string]func(near, far *net.UnixConn) (net.Conn, net.Conn){
		"tls": func(near, far *net.UnixConn) (net.Conn, net.Conn) {
			return tls.Client(near, clientTLS), tls.Server(far, serverTLS)
		},
		"inverted": func(near, far *net.UnixConn) (net.Conn, net.Conn) {
			return inverted{near}, inverted{far}
		},
	} {
		t.Run(name, func(t *testing.T) {
			state := newState("a")
			s := newServer(t, state, lazily.Options{})
			var replicas []*lazily.Replica
			for range peers {
				near, far := wrap(socketPair(t))
				go s.ServeConn(t.Context(), far) //nolint:errcheck // the replica tells
				r := must(lazily.Attach(bounded(t), near, nil))
				defer r.Close()
				replicas = append(replicas, r)
			}

			for _, value := range []string{"b", "c", "d"} {
				require.NoError(t, state.Apply(lazily.CellSet(1, text(value))))
				for _, r := range replicas {
					awaitValues(t, r, value)
				}
			}
		})
	}
}
