package webclient

import (
	"crypto/tls"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
)

// Flags are those of a command that connects by HTTP or TLS.
type Flags struct {
	headers []string
	caFile  string
}

func (w *Flags) AddFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVarP(&w.headers, "header", "H", nil, "an HTTP header, as 'Name: value'")
	cmd.Flags().StringVar(&w.caFile, "ca", "", "trust the authority in this PEM `file`, and not the system's")
}

func (w *Flags) TlsConfig() (*tls.Config, error) {
	if w.caFile == "" {
		return &tls.Config{}, nil
	}
	roots, err := certs.LoadAuthority(w.caFile)
	return &tls.Config{RootCAs: roots}, err
}

func (w *Flags) Client(tlsConf *tls.Config) (*http.Client, http.Header, error) {
	header := http.Header{}
	for _, line := range w.headers {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return nil, nil, cli.UsageError("--header has to be 'Name: value'")
		}
		header.Add(strings.TrimSpace(name), strings.TrimSpace(value))
	}
	return &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: tlsConf}}, header, nil
}
