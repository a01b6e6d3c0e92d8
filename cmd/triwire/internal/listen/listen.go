// Package listen opens the sockets of the commands that serve. An address
// without a host is loopback, so that nothing is exposed by accident.
package listen

import (
	"crypto/tls"
	"net"
	"strings"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// Address completes text, the value of the named flag, to HOST:PORT. The text
// may be a port alone, and without a host the address is loopback.
func Address(flag, text string) (string, error) {
	isPortAlone := strings.Trim(text, "0123456789") == ""
	if isPortAlone {
		text = ":" + text
	}

	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return "", cli.UsageError("%s: %w", flag, err)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port), nil
}

// TCP listens at text, the value of the named flag, with TLS unless tlsConf is nil.
func TCP(flag, text string, tlsConf *tls.Config) (net.Listener, error) {
	addr, err := Address(flag, text)
	if err != nil {
		return nil, err
	}
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	if tlsConf != nil {
		ln = tls.NewListener(ln, tlsConf)
	}
	return ln, nil
}

// Announce tells the operator, or a script that waits to learn the port, that the server is ready.
func Announce(addr net.Addr) {
	cli.Announce("listening on " + addr.String())
}
