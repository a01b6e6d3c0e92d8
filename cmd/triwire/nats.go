package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// natsFlags are those of a command that uses a broker.
type natsFlags struct {
	url, credsFile, caFile, certFile, keyFile, prefix string
	replicas                                          int
}

func (n *natsFlags) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&n.url, "nats", "", "the `URL` of a NATS server with JetStream, or several with commas between; it may have a user and password, or a token")
	flags.StringVar(&n.credsFile, "nats-creds", "", "a NATS credentials `file`")
	flags.StringVar(&n.caFile, "nats-ca", "", "use TLS, and trust the authority in this PEM `file`")
	flags.StringVar(&n.certFile, "nats-cert", "", "the `file` with a client certificate for NATS")
	flags.StringVar(&n.keyFile, "nats-key", "", "the `file` with its key")
	flags.StringVar(&n.prefix, "nats-prefix", "triwire", "the `text` that starts the names of streams, buckets and subjects")
	flags.IntVar(&n.replicas, "nats-replicas", 1, "how many servers keep each stream or bucket that has to be created")
	cmd.MarkFlagsRequiredTogether("nats-cert", "nats-key")
}

// connect fails if the broker is not there now, and later waits for it for ever.
func (n *natsFlags) connect() (jetstream.JetStream, error) {
	opts := []nats.Option{
		nats.Name("triwire"), nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond), nats.PingInterval(5 * time.Second),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { warn("NATS: %v", err) }),
		nats.ReconnectHandler(func(*nats.Conn) { warn("NATS is back") }),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				warn("NATS is away: %v", err)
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
	conn, err := nats.Connect(n.url, opts...)
	if malformed, ok := errors.AsType[*url.Error](err); ok && malformed.Op == "parse" { // whose text would have the password
		return nil, usageError("--nats is not a URL")
	} else if err != nil {
		return nil, fmt.Errorf("cannot connect to NATS (--nats): %w", err)
	}
	return jetstream.New(conn)
}

func (n *natsFlags) openQueue(ctx context.Context, opts pipenats.Options) (_ *pipenats.Queue, closeQueue func(), _ error) {
	js, err := n.connect()
	if err != nil {
		return nil, nil, err
	}
	opts.Prefix, opts.Replicas, opts.Logger = n.prefix, n.replicas, stderrLogger()
	queue, err := pipenats.Open(ctx, js, &opts)
	if err != nil {
		js.Conn().Close()
		return nil, nil, err
	}
	return queue, func() {
		_ = queue.Close() // it never fails
		js.Conn().Close()
	}, nil
}
