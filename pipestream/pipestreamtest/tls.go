package pipestreamtest

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"net"
	"time"
)

// ServerTLS returns new throwaway settings for a [pipestream.Server], which admit
// a client that has [ClientTLS], in this process or in another.
//
// Their key is the same everywhere, and is no secret. So that they cannot be left
// in a deployment by mistake, they refuse a client that is not on loopback.
func ServerTLS() *tls.Config {
	cert, trusted := identity()
	return &tls.Config{
		Certificates:       []tls.Certificate{cert},
		ClientCAs:          trusted,
		ClientAuth:         tls.RequireAndVerifyClientCert,
		GetConfigForClient: requireLoopback,
	}
}

// ClientTLS returns new throwaway settings that trust every server on loopback that has [ServerTLS].
func ClientTLS() *tls.Config {
	cert, trusted := identity()
	return &tls.Config{Certificates: []tls.Certificate{cert}, RootCAs: trusted}
}

// requireLoopback fails the handshake of a client on another machine, and changes nothing for the rest.
func requireLoopback(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	host, _, _ := net.SplitHostPort(hello.Conn.RemoteAddr().String())
	if !net.ParseIP(host).IsLoopback() {
		return nil, errors.New("pipestreamtest: ServerTLS serves clients on loopback only")
	}
	return nil, nil
}

// identity returns the self-signed certificate of both ends, and a pool that trusts it.
// Nothing in it is random, so processes agree on it without sharing a file.
func identity() (tls.Certificate, *x509.CertPool) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: "pipestreamtest"},
		// The dates hold under a fake clock too.
		NotBefore:   time.Unix(0, 0),
		NotAfter:    time.Date(9999, time.December, 31, 0, 0, 0, 0, time.UTC),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}

	der, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	if err != nil {
		panic(fmt.Errorf("pipestreamtest: %w", err))
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		panic(fmt.Errorf("pipestreamtest: %w", err))
	}

	trusted := x509.NewCertPool()
	trusted.AddCert(leaf)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, trusted
}
