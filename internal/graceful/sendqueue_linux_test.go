package graceful_test

import (
	"crypto/tls"
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/graceful"
)

// clogged returns two ends of a socket, and how much conn wrote before it blocked.
func clogged(t *testing.T, network, address string) (conn, peer net.Conn, written int) {
	ln, err := net.Listen(network, address)
	require.NoError(t, err)
	defer ln.Close()
	conn, err = net.Dial(network, ln.Addr().String())
	require.NoError(t, err)
	peer, err = ln.Accept()
	require.NoError(t, err)
	t.Cleanup(func() {
		conn.Close()
		peer.Close()
	})

	for written == 0 || err == nil {
		require.NoError(t, conn.SetWriteDeadline(time.Now().Add(20*time.Millisecond)))
		var n int
		n, err = conn.Write(make([]byte, 1<<20))
		written += n
	}
	return conn, peer, written
}

func TestKernelTellsTheBacklog(t *testing.T) {
	for network, address := range map[string]string{"tcp": "127.0.0.1:0", "unix": filepath.Join(t.TempDir(), "s")} {
		conn, peer, written := clogged(t, network, address)
		n, ok := graceful.Unacknowledged(tls.Client(conn, nil))
		require.True(t, ok)
		require.Positive(t, n)

		_, err := io.CopyN(io.Discard, peer, int64(written))
		require.NoError(t, err)
		require.Eventually(t, func() bool {
			n, ok := graceful.Unacknowledged(conn)
			return ok && n == 0
		}, time.Minute, time.Millisecond)
	}
}

func TestKernelTellsOfAReset(t *testing.T) {
	conn, peer, _ := clogged(t, "tcp", "127.0.0.1:0")
	require.NoError(t, peer.Close())
	require.Eventually(t, func() bool {
		n, ok := graceful.Unacknowledged(conn)
		return !ok && n > 0
	}, time.Minute, time.Millisecond)
}
