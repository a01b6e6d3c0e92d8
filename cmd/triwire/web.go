package main

import (
	"crypto/tls"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
)

// webFlags are those of a command that connects by HTTP or TLS.
type webFlags struct {
	headers []string
	caFile  string
}

func (w *webFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVarP(&w.headers, "header", "H", nil, "an HTTP header, as 'Name: value'")
	cmd.Flags().StringVar(&w.caFile, "ca", "", "trust the authority in this PEM `file`, and not the system's")
}

func (w *webFlags) tlsConfig() (*tls.Config, error) {
	if w.caFile == "" {
		return &tls.Config{}, nil
	}
	roots, err := certs.LoadAuthority(w.caFile)
	return &tls.Config{RootCAs: roots}, err
}

func (w *webFlags) client(tlsConf *tls.Config) (*http.Client, http.Header, error) {
	header := http.Header{}
	for _, line := range w.headers {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return nil, nil, usageError("--header has to be 'Name: value'")
		}
		header.Add(strings.TrimSpace(name), strings.TrimSpace(value))
	}
	return &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: tlsConf}}, header, nil
}
