package pipestream

import (
	"crypto/tls"
	"crypto/x509"

	"github.com/triwire/triwire/internal/guard"
)

// alpn is the protocol's name in the TLS handshake.
const alpn = "pipestream/1"

// secure returns a copy of conf, which may be nil, for TLS 1.3 and our ALPN.
func secure(conf *tls.Config) *tls.Config {
	conf = conf.Clone()
	if conf == nil {
		conf = &tls.Config{}
	}
	conf.MinVersion = tls.VersionTLS13
	conf.NextProtos = []string{alpn}
	if forClient := conf.GetConfigForClient; forClient != nil {
		conf.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen != nil {
				chosen = secure(chosen)
			}
			return chosen, err
		}
	}
	guardCallbacks(conf)
	return conf
}

// guardCallbacks makes a panic in choosing or verifying a certificate fail that one
// handshake. QUIC runs these on a goroutine where the application cannot recover it.
func guardCallbacks(conf *tls.Config) {
	conf.GetConfigForClient = guardChoice("tls.Config.GetConfigForClient", conf.GetConfigForClient)
	conf.GetCertificate = guardChoice("tls.Config.GetCertificate", conf.GetCertificate)
	conf.GetClientCertificate = guardChoice("tls.Config.GetClientCertificate", conf.GetClientCertificate)

	if verify := conf.VerifyConnection; verify != nil {
		conf.VerifyConnection = func(state tls.ConnectionState) error {
			return guard.Call("tls.Config.VerifyConnection", func() error { return verify(state) })
		}
	}
	if verify := conf.VerifyPeerCertificate; verify != nil {
		conf.VerifyPeerCertificate = func(raw [][]byte, chains [][]*x509.Certificate) error {
			return guard.Call("tls.Config.VerifyPeerCertificate", func() error { return verify(raw, chains) })
		}
	}
}

// guardChoice returns choose with its panic made an error. A nil function stays nil.
func guardChoice[In, Out any](name string, choose func(In) (Out, error)) func(In) (Out, error) {
	if choose == nil {
		return nil
	}
	return func(in In) (Out, error) {
		return guard.Value(name, func() (Out, error) { return choose(in) })
	}
}
