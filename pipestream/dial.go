package pipestream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/redial"
	"github.com/triwire/triwire/pipestream/internal/udp"
)

// Dial connects to the processor that uri names, which must have a port, and
// negotiates capabilities. A nil tlsConf trusts the system's roots.
//
// ctx bounds the dialling, and has no effect on the connection afterwards.
// While a busy server refuses connections, Dial tries again for up to
// [Options.Timeout].
func Dial(ctx context.Context, uri string, tlsConf *tls.Config, opts *Options) (*Conn, error) {
	u, err := dialable(uri)
	if err != nil {
		return nil, err
	}
	tlsConf = secure(tlsConf)
	tlsConf.ServerName = cmp.Or(tlsConf.ServerName, u.Host)

	conn, err := dialHost(ctx, u, tlsConf, opts.withDefaults())
	if err != nil {
		return nil, fmt.Errorf("dial %s: %w", u, err)
	}
	return conn, nil
}

// dialable parses a URI, and refuses one that has no port.
func dialable(uri string) (URI, error) {
	u, err := ParseURI(uri)
	if err != nil {
		return URI{}, err
	}
	if u.Port == 0 {
		return URI{}, &URIError{URI: uri, Reason: "it needs a port, since the protocol has no default"}
	}
	return u, nil
}

// dialHost tries the host's addresses until one answers.
func dialHost(ctx context.Context, u URI, tlsConf *tls.Config, opts Options) (*Conn, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", u.Host)
	if err != nil {
		return nil, err
	}
	// A dead address costs a whole timeout over UDP, and IPv4 is the likelier to work.
	slices.SortStableFunc(addrs, func(a, b netip.Addr) int {
		return cmp.Compare(a.Unmap().BitLen(), b.Unmap().BitLen())
	})

	var firstErr error
	for _, addr := range addrs {
		conn, err := dialAddr(ctx, netip.AddrPortFrom(addr.Unmap(), u.Port), u.Session, tlsConf, opts)
		if err == nil {
			return conn, nil
		}
		if firstErr != nil {
			continue
		}
		// The other addresses are worth trying only if the first was silent.
		if !errors.Is(err, CodeIdleTimeout) {
			return nil, err
		}
		firstErr = err
	}
	return nil, firstErr
}

func dialAddr(ctx context.Context, addr netip.AddrPort, session string, tlsConf *tls.Config, opts Options) (*Conn, error) {
	network := "udp6"
	if addr.Addr().Is4() {
		network = "udp4"
	}
	// A peer on this machine needs no port that is open to the network.
	local := &net.UDPAddr{}
	if addr.Addr().IsLoopback() {
		local.IP = addr.Addr().AsSlice()
	}
	socket, err := net.ListenUDP(network, local)
	if err != nil {
		return nil, err
	}
	return dialOn(ctx, socket, net.UDPAddrFromAddrPort(addr), session, tlsConf, opts)
}

// dialOn connects from socket, which it takes over.
func dialOn(ctx context.Context, socket net.PacketConn, addr net.Addr, session string, tlsConf *tls.Config, opts Options) (*Conn, error) {
	transport := &quic.Transport{Conn: udp.Offload(socket, 1)}
	release := func() {
		// Closing is all that is left to do with them, so an error changes nothing.
		_ = transport.Close()
		_ = socket.Close()
	}

	qc, err := dialUntilAccepted(ctx, transport, addr, tlsConf, opts)
	if err != nil {
		release()
		return nil, handshakeError(ctx, err)
	}
	conn, err := handshake(ctx, qc, opts, role{session: session})
	if err != nil {
		release()
		return nil, handshakeError(ctx, err)
	}
	go conn.run(release)
	return conn, nil
}

// dialUntilAccepted tries again while the server is too busy. Any other failure is final.
func dialUntilAccepted(ctx context.Context, t *quic.Transport, addr net.Addr, tlsConf *tls.Config, opts Options) (*quic.Conn, error) {
	loop := redial.Loop{MinWait: 50 * time.Millisecond, MaxWait: 2 * time.Second, RetryFor: opts.Timeout}
	var qc *quic.Conn
	err := loop.Run(ctx, func() (redial.Outcome, error) {
		var err error
		qc, err = t.Dial(ctx, addr, tlsConf, opts.quicConfig())
		if isBusy(err) {
			return redial.Failed, err
		}
		return redial.Refused, err
	})
	return qc, err
}

// isBusy reports whether err is the refusal of a server that has too many connections.
func isBusy(err error) bool {
	refusal, ok := errors.AsType[*quic.TransportError](err)
	return ok && refusal.ErrorCode == quic.ConnectionRefused
}
