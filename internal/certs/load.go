package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"unicode"
)

// Load reads from dir only the files that role needs, and returns role's configuration.
func Load(dir string, role Role) (*tls.Config, error) {
	files := Files{}
	for _, name := range []string{caFile, role.certFile(), role.keyFile()} {
		text, err := readPEM(filepath.Join(dir, name))
		if err != nil {
			return nil, err
		}
		files[name] = text
	}

	conf, err := files.Config(role)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return conf, nil
}

// LoadPair reads a certificate and its key.
func LoadPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := readPEM(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	files := Files{certFile: cert, keyFile: key}
	return files.parsePair(certFile, keyFile)
}

// LoadAuthority reads the certificates to trust.
func LoadAuthority(path string) (*x509.CertPool, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	files := Files{path: text}
	return files.parseAuthority(path)
}

// readPEM reads a PEM file in any encoding, and with any line endings, that an editor may have saved it with.
func readPEM(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}

	// All that counts in PEM is ASCII, which UTF-16 only pads with NULs.
	// Dropping every other byte also drops a byte-order mark.
	text = slices.DeleteFunc(text, func(c byte) bool { return c == 0 || c > unicode.MaxASCII })
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	return text, nil
}

// parsePair parses two of the files as a certificate and its key.
func (f Files) parsePair(certFile, keyFile string) (tls.Certificate, error) {
	pair, err := tls.X509KeyPair(f[certFile], f[keyFile])
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
	}
	return pair, nil
}

// parseAuthority parses one of the files as the certificates to trust.
func (f Files) parseAuthority(name string) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(f[name]) {
		return nil, fmt.Errorf("%s has no PEM certificate", name)
	}
	return pool, nil
}
