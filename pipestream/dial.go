package pipestream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/redial"
)

// Dial connects to the processor that uri names, which must have a port, and
// negotiates capabilities. A nil tlsConf trusts the system's roots.
//
// A name's addresses are tried in turn, IPv4 and IPv6 alternating. Each has 300 ms
// before the next is tried beside it, and the first that serves is used.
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

func dialHost(ctx context.Context, u URI, tlsConf *tls.Config, opts Options) (*Conn, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", u.Host)
	if err != nil {
		return nil, err
	}

	// In a burst of connections, a server may refuse one after QUIC's handshake has ended.
	var conn *Conn
	err = whileBusy(ctx, opts.Timeout, func() (err error) {
		conn, err = dialAddrs(ctx, u, addrs, tlsConf, opts)
		return err
	})
	return conn, err
}

// listenFor returns a socket from which to reach a server.
func listenFor(server netip.Addr) (*net.UDPConn, error) {
	server = server.Unmap()
	network := "udp6"
	if server.Is4() {
		network = "udp4"
	}
	// A peer on this machine needs no port that is open to the network.
	local := &net.UDPAddr{}
	if server.IsLoopback() {
		local.IP = server.AsSlice()
	}
	return net.ListenUDP(network, local)
}

// connectQUIC makes a QUIC connection from socket, which it takes over.
func connectQUIC(ctx context.Context, socket net.PacketConn, addr net.Addr, tlsConf *tls.Config, opts Options) (*route, error) {
	local := newEndpoint(socket)
	var qc *quic.Conn
	err := whileBusy(ctx, opts.Timeout, func() (err error) {
		qc, err = local.transport.Dial(ctx, addr, tlsConf, opts.quicConfig())
		return err
	})
	if err != nil {
		local.close()
		return nil, handshakeError(ctx, err)
	}
	return &route{quic: qc, active: local}, nil
}

// negotiate exchanges capabilities over r, which it takes over, and starts the connection.
func negotiate(ctx context.Context, r *route, session string, opts Options) (*Conn, error) {
	conn, err := handshake(ctx, r.quic, opts, role{session: session})
	if err != nil {
		r.close()
		return nil, handshakeError(ctx, err)
	}
	r.openSpare()
	go conn.run(r)
	return conn, nil
}

// whileBusy calls dial again for as long as the server is too busy, up to timeout. Any other failure is final.
func whileBusy(ctx context.Context, timeout time.Duration, dial func() error) error {
	loop := redial.Loop{MinWait: 50 * time.Millisecond, MaxWait: 2 * time.Second, RetryFor: timeout}
	return loop.Run(ctx, func() (redial.Outcome, error) {
		err := dial()
		if isBusy(err) {
			return redial.Failed, err
		}
		return redial.Refused, err
	})
}

// isBusy reports whether err is the refusal of a server that has too many connections.
func isBusy(err error) bool {
	refusal, ok := errors.AsType[*quic.TransportError](err)
	return ok && refusal.ErrorCode == quic.ConnectionRefused
}
