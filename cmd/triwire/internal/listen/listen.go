package listen

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
)

// Address completes the value of a flag. Without a host, it is loopback.
func Address(flag, text string) (string, error) {
	if !strings.Contains(text, ":") && strings.Trim(text, "0123456789") == "" {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return "", cli.UsageError("%s: %w", flag, err)
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}

// Announce tells the operator that the server is ready. A script that captures
// standard output to learn the port is told there as well.
func Announce(addr net.Addr) { cli.Proclaim("listening on " + addr.String()) }

// A KeyPair is the flags that turn TLS on.
type KeyPair struct{ CertFile, keyFile string }

func (k *KeyPair) AddFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&k.CertFile, "tls-cert", "", "serve with TLS, with the certificate in this `file`")
	cmd.Flags().StringVar(&k.keyFile, "tls-key", "", "the `file` with its key")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
}

// Load returns nil if the flags were not given.
func (k *KeyPair) Load() (*tls.Config, error) {
	if k.CertFile == "" {
		return nil, nil
	}
	cert, err := certs.LoadPair(k.CertFile, k.keyFile)
	return &tls.Config{Certificates: []tls.Certificate{cert}}, err
}

func TCP(flag, text string, tlsConf *tls.Config) (net.Listener, error) {
	addr, err := Address(flag, text)
	if err != nil {
		return nil, err
	}
	ln, err := net.Listen("tcp", addr)
	if err == nil && tlsConf != nil {
		ln = tls.NewListener(ln, tlsConf)
	}
	return ln, err
}

// WebServer returns one whose requests end with ctx.
func WebServer(ctx context.Context, handler http.Handler) *http.Server {
	return &http.Server{
		Handler: handler, BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		ErrorLog: slog.NewLogLogger(cli.Logger().Handler(), slog.LevelWarn),
	}
}
