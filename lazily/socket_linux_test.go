package lazily_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/lazily"
)

func TestListenReclaimsOnlyADeadSocket(t *testing.T) {
	path := socketPath(t)
	listen := func() (net.Listener, error) { return lazily.Listen(t.Context(), "unix://"+path, nil) }
	live := must(listen())
	_, err := listen()
	require.ErrorIs(t, err, syscall.EADDRINUSE)
	require.NoError(t, must(net.Dial("unix", path)).Close())

	live.(*net.UnixListener).SetUnlinkOnClose(false) // as a crash would leave it
	require.NoError(t, live.Close())
	results := make(chan net.Listener)
	for range 8 {
		go func() { ln, _ := listen(); results <- ln }()
	}
	var winners []net.Listener
	for range 8 {
		if ln := <-results; ln != nil {
			winners = append(winners, ln)
		}
	}
	require.Len(t, winners, 1)
	require.NoError(t, winners[0].Close())

	require.NoError(t, os.WriteFile(path, []byte("precious"), 0o600))
	_, err = listen()
	require.Error(t, err)
	require.Equal(t, "precious", string(must(os.ReadFile(path))))
	_, err = lazily.Dial(t.Context(), "udp://127.0.0.1:1", nil)
	require.ErrorContains(t, err, "tcp://HOST:PORT")
}

func TestIdentityComesFromTheTransport(t *testing.T) {
	serverTLS, clientTLS, err := certs.Throwaway()
	require.NoError(t, err)
	peers := make(chan *lazily.Peer, 1)
	s := newServer(t, newState(), lazily.Options{Authorize: func(_ context.Context, p *lazily.Peer) (lazily.Grants, error) {
		peers <- p
		return lazily.Grants{}, nil
	}})
	meet := func(scheme, address string) *lazily.Peer {
		ln := must(lazily.Listen(t.Context(), scheme+address, &lazily.Options{TLSConfig: serverTLS}))
		background(t, func(ctx context.Context) error { return s.Serve(ctx, ln) })
		must(lazily.Dial(bounded(t), scheme+ln.Addr().String(), &lazily.Options{TLSConfig: clientTLS})).Close()
		return <-peers
	}
	require.Equal(t, &lazily.Process{PID: os.Getpid(), UID: os.Geteuid(), GID: os.Getegid()}, meet("unix://", socketPath(t)).Process)
	require.Equal(t, clientTLS.Certificates[0].Certificate[0], meet("tls://", "127.0.0.1:0").Certificate.Raw)
	require.Nil(t, meet("tcp://", "127.0.0.1:0").Certificate)

	serverTLS.ClientAuth = tls.RequireAnyClientCert
	require.Nil(t, meet("tls://", "127.0.0.1:0").Certificate, "nothing has verified it")
}

func TestUnreachableTCPPeerIsNoticedWithoutHeartbeats(t *testing.T) {
	for name, busy := range map[string]bool{"idle": false, "with data in flight": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			state := newState("a")
			s := newServer(t, state, lazily.Options{Timeout: 2 * time.Second})
			conn := must(overSocket("tcp")(t, s)(t.Context())).(*net.TCPConn)
			defer conn.Close()
			p := plain{t, conn}
			p.say(greeting(lazily.JSON))
			p.hear()
			p.expect(snapshotOfA)
			// From now on the socket takes no packet, and so answers none.
			require.NoError(t, must(conn.SyscallConn()).Control(func(fd uintptr) {
				require.NoError(t, syscall.AttachLsf(int(fd), []syscall.SockFilter{{Code: syscall.BPF_RET | syscall.BPF_K}})) //nolint:staticcheck // it spares a dependency
			}))
			if busy {
				require.NoError(t, state.Apply(lazily.CellSet(1, text("b"))))
			}
			eventually(t, func() bool { return s.Stats().Peers == 0 })
		})
	}
}

func TestPeerThatHalfClosesGetsItsAnswer(t *testing.T) {
	conn := must(overSocket("unix")(t, newServer(t, newState("a"), lazily.Options{}))(t.Context())).(*net.UnixConn)
	defer conn.Close()
	plain{t, conn}.say(greeting(lazily.JSON), setTo(0, 'z'))
	require.NoError(t, conn.CloseWrite())
	require.Contains(t, string(must(io.ReadAll(conn))), "[122]")
}
