package pipestreamcmd

import (
	"crypto/tls"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// clientFlags are the flags of a command that connects to processors.
type clientFlags struct {
	uris    []string
	certDir string
}

func (f *clientFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&f.uris, "to", nil, "a processor's `URI`: pipestream://HOST:PORT/SESSION")
	cmd.Flags().StringVar(&f.certDir, "certs", "", "the `folder` with ca.pem, client.pem and client-key.pem")
	cli.RequireFlags(cmd, "to", "certs")
}

// load checks the URIs, and reads the certificates.
func (f *clientFlags) load() (*tls.Config, error) {
	for _, text := range f.uris {
		uri, err := pipestream.ParseURI(text)
		if err != nil {
			return nil, cli.UsageError("--to: %w", err)
		}
		if uri.Port == 0 {
			return nil, cli.UsageError("--to needs a port, as in pipestream://localhost:4433/job-1")
		}
	}
	return loadCerts(f.certDir, certs.Client)
}
