// Package webclient has the flags of the commands that connect by HTTP or TLS.
package webclient

import (
	"crypto/tls"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
)

// Flags say which authority to trust, and which headers to send.
type Flags struct {
	headers []string
	caFile  string
}

// AddFlags adds the flags to cmd.
func (f *Flags) AddFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "an HTTP header, as 'Name: value'")
	flags.StringVar(&f.caFile, "ca", "", "trust the authority in this PEM `file`, and not the system's")
}

// TLSConfig returns a configuration that trusts the authority of --ca, or else the system's.
func (f *Flags) TLSConfig() (*tls.Config, error) {
	if f.caFile == "" {
		return &tls.Config{}, nil
	}
	roots, err := certs.LoadAuthority(f.caFile)
	if err != nil {
		return nil, err
	}
	return &tls.Config{RootCAs: roots}, nil
}

// Header returns the headers of --header.
func (f *Flags) Header() (http.Header, error) {
	header := http.Header{}
	for _, line := range f.headers {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return nil, cli.UsageError("--header has to be 'Name: value'")
		}
		header.Add(strings.TrimSpace(name), strings.TrimSpace(value))
	}
	return header, nil
}

// New returns a client that uses tlsConf, and any proxy that the environment names.
func New(tlsConf *tls.Config) *http.Client {
	transport := &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		TLSClientConfig: tlsConf,
	}
	return &http.Client{Transport: transport}
}
