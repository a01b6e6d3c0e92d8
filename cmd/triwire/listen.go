package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
)

// interruptible returns a context that ends on SIGINT or SIGTERM.
func interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
}

// draining returns the context of a shutdown, which a second signal or the timeout ends.
func draining(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	second, stop := interruptible(ctx)
	deadline, cancel := context.WithTimeoutCause(second, timeout, errors.New("--drain-timeout has passed"))
	warn("draining")
	return deadline, func() {
		cancel()
		stop()
	}
}

func stderrLogger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }

// listenAddress completes the value of a flag. Without a host, it is loopback.
func listenAddress(flag, text string) (string, error) {
	if !strings.Contains(text, ":") && strings.Trim(text, "0123456789") == "" {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return "", usageError("%s: %w", flag, err)
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}

// announce tells the operator that the server is ready. A script that captures
// standard output to learn the port is told there as well.
func announce(addr net.Addr) { proclaim("listening on " + addr.String()) }

func proclaim(line string) {
	fmt.Fprintln(os.Stderr, line)
	if messages, err := os.Stderr.Stat(); err != nil || !isStdout(messages) {
		fmt.Println(line)
	}
}

// A keyPair is the flags that turn TLS on.
type keyPair struct{ certFile, keyFile string }

func (k *keyPair) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&k.certFile, "tls-cert", "", "serve with TLS, with the certificate in this `file`")
	cmd.Flags().StringVar(&k.keyFile, "tls-key", "", "the `file` with its key")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
}

// load returns nil if the flags were not given.
func (k *keyPair) load() (*tls.Config, error) {
	if k.certFile == "" {
		return nil, nil
	}
	cert, err := certs.LoadPair(k.certFile, k.keyFile)
	return &tls.Config{Certificates: []tls.Certificate{cert}}, err
}

func listenTCP(flag, text string, tlsConf *tls.Config) (net.Listener, error) {
	addr, err := listenAddress(flag, text)
	if err != nil {
		return nil, err
	}
	ln, err := net.Listen("tcp", addr)
	if err == nil && tlsConf != nil {
		ln = tls.NewListener(ln, tlsConf)
	}
	return ln, err
}

// webServer returns one whose requests end with ctx.
func webServer(ctx context.Context, handler http.Handler) *http.Server {
	return &http.Server{
		Handler: handler, BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		ErrorLog: slog.NewLogLogger(stderrLogger().Handler(), slog.LevelWarn),
	}
}
