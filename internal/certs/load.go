package certs

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
)

// readPEM reads a file as an editor may have saved it. What counts in it is ASCII,
// which UTF-16 only pads with NULs. So all else is dropped, and byte-order marks with that.
func readPEM(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	text = slices.DeleteFunc(text, func(c byte) bool { return c == 0 || c > 0x7f })
	return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n")), err
}

// LoadPair reads a certificate and its key.
func LoadPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, certErr := readPEM(certFile)
	key, keyErr := readPEM(keyFile)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	return Files{certFile: cert, keyFile: key}.pair(certFile, keyFile)
}

func (f Files) pair(certFile, keyFile string) (tls.Certificate, error) {
	pair, err := tls.X509KeyPair(f[certFile], f[keyFile])
	if err != nil {
		return pair, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
	}
	return pair, nil
}

// LoadAuthority reads the certificates to trust.
func LoadAuthority(path string) (*x509.CertPool, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	return Files{path: text}.authority(path)
}

func (f Files) authority(name string) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(f[name]) {
		return nil, fmt.Errorf("%s has no PEM certificate", name)
	}
	return pool, nil
}
