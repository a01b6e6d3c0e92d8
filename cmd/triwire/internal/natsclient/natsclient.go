// Package natsclient connects the commands that take --nats to their broker.
package natsclient

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
)

const (
	reconnectForever = -1
	reconnectWait    = 250 * time.Millisecond
	pingInterval     = 5 * time.Second
)

// Flags say where the broker is, how to log in, and how to create what is kept there.
type Flags struct {
	URL      string // empty if no broker is to be used
	Prefix   string
	Replicas int

	credsFile string
	caFile    string
	certFile  string
	keyFile   string
}

// AddFlags adds the flags to cmd.
func (f *Flags) AddFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.URL, "nats", "", "the `URL` of a NATS server with JetStream, or several with commas between; it may have a user and password, or a token")
	flags.StringVar(&f.credsFile, "nats-creds", "", "a NATS credentials `file`")
	flags.StringVar(&f.caFile, "nats-ca", "", "use TLS, and trust the authority in this PEM `file`")
	flags.StringVar(&f.certFile, "nats-cert", "", "the `file` with a client certificate for NATS")
	flags.StringVar(&f.keyFile, "nats-key", "", "the `file` with its key")
	flags.StringVar(&f.Prefix, "nats-prefix", "triwire", "the `text` that starts the names of streams, buckets and subjects")
	flags.IntVar(&f.Replicas, "nats-replicas", 1, "how many servers keep each stream or bucket that has to be created")
	cmd.MarkFlagsRequiredTogether("nats-cert", "nats-key")
}

// Connect fails if the broker cannot be reached at once. If the connection is
// lost later, the client waits for the broker for ever.
func (f *Flags) Connect() (jetstream.JetStream, error) {
	conn, err := nats.Connect(f.URL, f.options()...)
	if urlErr, ok := errors.AsType[*url.Error](err); ok && urlErr.Op == "parse" {
		// The error's own text has the whole URL, and so the password.
		return nil, cli.UsageError("--nats is not a URL")
	}
	if err != nil && mayMisreadCredentials(f.URL) {
		// The error would name a piece of them as a host or a port.
		return nil, errors.New("cannot connect to NATS (--nats): in a user, password or token, write , / ? # as %2C %2F %3F %23")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot connect to NATS (--nats): %w", err)
	}
	return jetstream.New(conn)
}

// mayMisreadCredentials reports whether, in a list of URLs, the text
// ahead of an @ has a character at which the client library ends the host.
func mayMisreadCredentials(urls string) bool {
	for afterScheme := range strings.SplitSeq(urls, "://") {
		credentials, _, found := strings.Cut(afterScheme, "@")
		if found && strings.ContainsAny(credentials, ",/?#") {
			return true
		}
	}
	return false
}

func (f *Flags) options() []nats.Option {
	opts := []nats.Option{
		nats.Name("triwire"),
		nats.MaxReconnects(reconnectForever),
		// By default the client gives up once a server has refused its credentials twice, as while they are rotated.
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(reconnectWait),
		nats.PingInterval(pingInterval),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			cli.Warn("NATS: %v", err)
		}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				cli.Warn("NATS is away: %v", err)
			}
		}),
		nats.ReconnectHandler(func(*nats.Conn) {
			cli.Warn("NATS is back")
		}),
	}
	if f.credsFile != "" {
		opts = append(opts, nats.UserCredentials(f.credsFile))
	}
	if f.caFile != "" || f.certFile != "" {
		opts = append(opts, f.tlsOption())
	}
	return opts
}

// tlsOption has the certificates read again for each connection, so that they can be renewed.
func (f *Flags) tlsOption() nats.Option {
	var loadRoots nats.RootCAsHandler
	if f.caFile != "" {
		loadRoots = func() (*x509.CertPool, error) {
			return certs.LoadAuthority(f.caFile)
		}
	}

	var loadCert nats.TLSCertHandler
	if f.certFile != "" {
		loadCert = func() (tls.Certificate, error) {
			return certs.LoadPair(f.certFile, f.keyFile)
		}
	}
	return nats.ClientTLSConfig(loadCert, loadRoots)
}
