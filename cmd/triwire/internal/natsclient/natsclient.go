package natsclient

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
)

// Flags are those of a command that uses a broker.
type Flags struct {
	URL, credsFile, caFile, certFile, keyFile, Prefix string
	Replicas                                          int
}

func (n *Flags) AddFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&n.URL, "nats", "", "the `URL` of a NATS server with JetStream, or several with commas between; it may have a user and password, or a token")
	flags.StringVar(&n.credsFile, "nats-creds", "", "a NATS credentials `file`")
	flags.StringVar(&n.caFile, "nats-ca", "", "use TLS, and trust the authority in this PEM `file`")
	flags.StringVar(&n.certFile, "nats-cert", "", "the `file` with a client certificate for NATS")
	flags.StringVar(&n.keyFile, "nats-key", "", "the `file` with its key")
	flags.StringVar(&n.Prefix, "nats-prefix", "triwire", "the `text` that starts the names of streams, buckets and subjects")
	flags.IntVar(&n.Replicas, "nats-replicas", 1, "how many servers keep each stream or bucket that has to be created")
	cmd.MarkFlagsRequiredTogether("nats-cert", "nats-key")
}

// Connect fails if the broker is not there now, and later waits for it for ever.
func (n *Flags) Connect() (jetstream.JetStream, error) {
	opts := []nats.Option{
		nats.Name("triwire"), nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond), nats.PingInterval(5 * time.Second),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { cli.Warn("NATS: %v", err) }),
		nats.ReconnectHandler(func(*nats.Conn) { cli.Warn("NATS is back") }),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				cli.Warn("NATS is away: %v", err)
			}
		}),
	}
	if n.credsFile != "" {
		opts = append(opts, nats.UserCredentials(n.credsFile))
	}
	// The files are read again for each connection, so that they can be renewed.
	var roots nats.RootCAsHandler
	var cert nats.TLSCertHandler
	if n.caFile != "" {
		roots = func() (*x509.CertPool, error) { return certs.LoadAuthority(n.caFile) }
	}
	if n.certFile != "" {
		cert = func() (tls.Certificate, error) { return certs.LoadPair(n.certFile, n.keyFile) }
	}
	if roots != nil || cert != nil {
		opts = append(opts, nats.ClientTLSConfig(cert, roots))
	}
	conn, err := nats.Connect(n.URL, opts...)
	if malformed, ok := errors.AsType[*url.Error](err); ok && malformed.Op == "parse" { // whose text would have the password
		return nil, cli.UsageError("--nats is not a URL")
	} else if err != nil {
		return nil, fmt.Errorf("cannot connect to NATS (--nats): %w", err)
	}
	return jetstream.New(conn)
}
