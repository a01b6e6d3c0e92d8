package pipestreamtest_test

import (
	"crypto/tls"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConnect(t *testing.T) {
	conn := pipestreamtest.Connect(t, echo, nil)
	var result strings.Builder
	_, err := conn.Process(t.Context(), &result, pipestream.Header{}, strings.NewReader("x"))
	require.NoError(t, err)
	require.Equal(t, "x", result.String())
}

func TestOneClientTLSTrustsEveryServer(t *testing.T) {
	clientTLS := pipestreamtest.ClientTLS()
	for range 3 {
		server := pipestreamtest.NewServer(echo, nil)
		defer server.Close()
		conn, err := pipestream.Dial(t.Context(), server.URI, clientTLS, nil)
		require.NoError(t, err)
		require.NoError(t, conn.Close())
	}
}

func TestCloseMayComeAtOnceAndTwice(t *testing.T) {
	server := pipestreamtest.NewServer(echo, nil)
	server.Close()
	server.Close()
	require.Zero(t, server.Config.Stats().Conns)
}

// A connFrom is a connection that has nothing but the peer's address.
type connFrom struct {
	net.Conn
	addr string
}

func (c connFrom) RemoteAddr() net.Addr {
	return net.UDPAddrFromAddrPort(netip.MustParseAddrPort(c.addr))
}

func TestThrowawaySettingsServeLoopbackOnly(t *testing.T) {
	admit := pipestreamtest.ServerTLS().GetConfigForClient
	for addr, isAdmitted := range map[string]bool{
		"127.0.0.1:1":          true,
		"[::1]:1":              true,
		"[::ffff:127.0.0.1]:1": true,
		"192.0.2.1:1":          false,
		"[fe80::1%eth0]:1":     false,
	} {
		_, err := admit(&tls.ClientHelloInfo{Conn: connFrom{addr: addr}})
		require.Equal(t, isAdmitted, err == nil, addr)
	}
	require.Error(t, pipestreamtest.ServerTLS().Certificates[0].Leaf.VerifyHostname("worker.example"))
}
