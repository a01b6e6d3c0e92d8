package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/require"
)

func addrs(texts ...string) []netip.Addr {
	var list []netip.Addr
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

func TestFamiliesAlternate(t *testing.T) {
	got := alternateFamilies(addrs("::1", "::2", "::3", "::ffff:127.0.0.2", "127.0.0.1", "127.0.0.2"))
	require.Equal(t, addrs("127.0.0.2", "::1", "127.0.0.1", "::2", "::3"), got)
}

// sameHost returns sockets with one port on two loopback addresses.
func sameHost(t *testing.T, second string) (a, b net.PacketConn, u URI) {
	a = loopback(t)
	t.Cleanup(func() { a.Close() })
	port := a.LocalAddr().(*net.UDPAddr).Port
	b, err := net.ListenPacket("udp", net.JoinHostPort(second, fmt.Sprint(port)))
	if err != nil {
		t.Skip(err)
	}
	t.Cleanup(func() { b.Close() })
	return a, b, URI{Port: uint16(port), Session: "s"}
}

func TestDialTakesTheAddressThatServes(t *testing.T) {
	for name, first := range map[string]*Server{
		"silent":              nil,
		"another certificate": {Handler: echo},
		"refusing":            {Authorize: func(context.Context, *Peer) error { return errors.New("not here") }},
		"hanging":             {Authorize: func(ctx context.Context, _ *Peer) error { <-ctx.Done(); return ctx.Err() }},
	} {
		for _, second := range []string{"127.0.0.2", "::1"} {
			t.Run(name+", then "+second, func(t *testing.T) {
				t.Parallel()
				a, b, u := sameHost(t, second)
				good := &Server{Handler: echo}
				client := serveOn(t, good, b)
				if name == "another certificate" {
					serveOn(t, first, a)
				} else if first != nil {
					s := &Server{Authorize: first.Authorize, TLSConfig: good.TLSConfig}
					go s.Serve(t.Context(), a) //nolint:errcheck // the dial shows whether it serves
					defer s.Close()
				}

				conn, err := dialAddrs(bounded(t), u, addrs("127.0.0.1", second), secure(client), new(Options{Timeout: 2 * time.Second}).withDefaults())
				require.NoError(t, err)
				defer conn.Close()
				require.Equal(t, b.LocalAddr().String(), conn.Peer().Addr.String())
				requireEcho(t, conn, "x")
			})
		}
	}
}

func TestDialReportsARefusalBeforeASilence(t *testing.T) {
	t.Parallel()
	_, b, u := sameHost(t, "127.0.0.2")
	var asked atomic.Int32
	client := serveOn(t, &Server{Authorize: func(context.Context, *Peer) error {
		asked.Add(1)
		return errors.New("not here")
	}}, b)
	_, err := dialAddrs(t.Context(), u, addrs("127.0.0.1", "127.0.0.2"), secure(client), new(Options).withDefaults())
	require.ErrorIs(t, err, CodeUnauthorized)
	require.EqualValues(t, 1, asked.Load())
}

func TestDialTriesAgainWhenTheServersQueueIsFull(t *testing.T) {
	t.Parallel()
	ctx := bounded(t)
	serverTLS, clientTLS := tlsPair(t)
	var handshakes atomic.Int32
	serverTLS = secure(serverTLS)
	serverTLS.VerifyConnection = func(tls.ConnectionState) error {
		handshakes.Add(1)
		return nil
	}
	listener := must(quic.ListenAddr("127.0.0.1:0", serverTLS, nil))
	defer listener.Close()

	// Nothing accepts, and QUIC refuses what its queue has no room for only after the handshake.
	const queueLength = 32
	var isFull atomic.Bool
	for range queueLength + 1 {
		qc, err := quic.DialAddr(ctx, listener.Addr().String(), secure(clientTLS), nil)
		if isBusy(err) {
			isFull.Store(true)
			continue
		}
		require.NoError(t, err)
		defer closeQUIC(qc, errClosed)
		context.AfterFunc(qc.Context(), func() { isFull.Store(true) })
	}
	eventually(t, isFull.Load)
	before := handshakes.Load()

	dialCtx, stop := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() {
		_, err := Dial(dialCtx, "pipestream://"+listener.Addr().String()+"/s", clientTLS, nil)
		ended <- err
	}()
	eventually(t, func() bool { return len(ended) > 0 || handshakes.Load() >= before+3 })
	stop()
	require.ErrorIs(t, <-ended, context.Canceled)
}
