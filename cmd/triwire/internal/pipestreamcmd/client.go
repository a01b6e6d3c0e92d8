package pipestreamcmd

import (
	"context"
	"crypto/tls"
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// A client has the flags of a command that connects to a processor.
type client struct {
	to      []string
	certDir string
	tlsConf *tls.Config
	lostOne atomic.Bool // of several processors
}

func (c *client) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&c.to, "to", nil, "a processor's `URI`: pipestream://HOST:PORT/SESSION")
	cmd.Flags().StringVar(&c.certDir, "certs", "", "the `folder` with ca.pem, client.pem and client-key.pem")
	cli.RequireFlags(cmd, "to", "certs")
}

// load checks the flags, and reads the certificates.
func (c *client) load() (err error) {
	for _, uri := range c.to {
		if u, err := pipestream.ParseURI(uri); err != nil {
			return cli.UsageError("--to: %w", err)
		} else if u.Port == 0 {
			return cli.UsageError("--to needs a port, as in pipestream://localhost:4433/job-1")
		}
	}
	c.tlsConf, err = loadCerts(c.certDir, certs.Client)
	return err
}

// dial returns a pool if there are several processors.
func (c *client) dial(ctx context.Context, opts *pipestream.Options) (pipestream.Sender, error) {
	if len(c.to) > 1 {
		opts.Logger = slog.New(poolNews{&c.lostOne})
		return pipestream.DialPool(ctx, c.to, c.tlsConf, opts)
	}
	return pipestream.Dial(ctx, c.to[0], c.tlsConf, opts)
}

// poolNews is a log that prints only which processors are down. Failed parts are in the closing list.
type poolNews struct{ down *atomic.Bool }

func (poolNews) Enabled(context.Context, slog.Level) bool { return true }
func (poolNews) WithGroup(string) slog.Handler            { return slog.DiscardHandler }

// WithAttrs is how each connection gets its own log.
func (poolNews) WithAttrs([]slog.Attr) slog.Handler { return slog.DiscardHandler }

func (n poolNews) Handle(_ context.Context, r slog.Record) error {
	n.down.Store(true)
	var details []string
	for attr := range r.Attrs {
		details = append(details, attr.Value.String())
	}
	cli.Warn("%s: %s", strings.TrimPrefix(r.Message, "pipestream: "), strings.Join(details, ": "))
	return nil
}
