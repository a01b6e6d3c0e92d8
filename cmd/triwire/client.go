package main

import (
	"context"
	"crypto/tls"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// A client has the flags of a command that connects to a processor.
type client struct {
	to      []string
	certDir string
	tlsConf *tls.Config
}

func (c *client) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&c.to, "to", nil, "the processor's `URI`: pipestream://HOST:PORT/SESSION")
	cmd.Flags().StringVar(&c.certDir, "certs", "", "the `folder` with ca.pem, client.pem and client-key.pem")
	requireFlags(cmd, "to", "certs")
}

// load checks the flags, and reads the certificates.
func (c *client) load() error {
	if len(c.to) != 1 {
		return usageError("--to takes one processor")
	}
	u, err := pipestream.ParseURI(c.to[0])
	if err != nil {
		return usageError("--to: %w", err)
	}
	if u.Port == 0 {
		return usageError("--to needs a port, as in pipestream://localhost:4433/job-1")
	}
	c.tlsConf, err = loadCerts(c.certDir, certs.Client)
	return err
}

func (c *client) dial(ctx context.Context, opts *pipestream.Options) (*pipestream.Conn, error) {
	return pipestream.Dial(ctx, c.to[0], c.tlsConf, opts)
}
