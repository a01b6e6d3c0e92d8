package listen

import (
	"crypto/tls"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
)

// TLSFlags are the flags that make a server use TLS.
type TLSFlags struct {
	certFile string
	keyFile  string
}

// AddFlags adds the flags to cmd.
func (f *TLSFlags) AddFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.certFile, "tls-cert", "", "serve with TLS, with the certificate in this `file`")
	flags.StringVar(&f.keyFile, "tls-key", "", "the `file` with its key")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
}

// Enabled reports whether the flags were given.
func (f *TLSFlags) Enabled() bool { return f.certFile != "" }

// Load reads the certificate and its key. It returns nil if the flags were not given.
func (f *TLSFlags) Load() (*tls.Config, error) {
	if !f.Enabled() {
		return nil, nil
	}
	cert, err := certs.LoadPair(f.certFile, f.keyFile)
	if err != nil {
		return nil, err
	}
	return &tls.Config{Certificates: []tls.Certificate{cert}}, nil
}
