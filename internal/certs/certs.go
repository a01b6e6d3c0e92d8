// Package certs makes a small certificate authority for mutual TLS between a
// PipeStream client and server, and reads one back from a folder.
package certs

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// Files are the contents of a certificate folder, by name.
type Files map[string][]byte

const caFile = "ca.pem"

// A Role is one end of a connection.
type Role string

// The two ends.
const (
	Server Role = "server"
	Client Role = "client"
)

func (r Role) certFile() string { return string(r) + ".pem" }
func (r Role) keyFile() string  { return string(r) + "-key.pem" }

// Generate makes an authority, and a certificate for each role that is valid
// for loopback and for hosts. The authority's own key is not kept, so nobody
// can issue any more.
func Generate(hosts []string, life time.Duration) (Files, error) {
	template := func(name string) *x509.Certificate {
		return &x509.Certificate{
			Subject:   pkix.Name{CommonName: "triwire " + name},
			NotBefore: time.Now().Add(-time.Hour), // for a peer whose clock is behind
			NotAfter:  time.Now().Add(life),
			KeyUsage:  x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
		}
	}
	ca := template("CA")
	ca.IsCA, ca.KeyUsage = true, x509.KeyUsageCertSign
	ca, caKey, err := issue(ca, nil, nil)
	if err != nil {
		return nil, err
	}
	files := Files{caFile: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Raw})}

	for role, usage := range map[Role]x509.ExtKeyUsage{Server: x509.ExtKeyUsageServerAuth, Client: x509.ExtKeyUsageClientAuth} {
		cert := template(string(role))
		cert.ExtKeyUsage = []x509.ExtKeyUsage{usage}
		for _, host := range append([]string{"localhost", "127.0.0.1", "::1"}, hosts...) {
			if ip := net.ParseIP(host); ip != nil {
				cert.IPAddresses = append(cert.IPAddresses, ip)
			} else {
				cert.DNSNames = append(cert.DNSNames, host)
			}
		}
		cert, key, err := issue(cert, ca, caKey)
		if err != nil {
			return nil, err
		}
		keyDER, err := x509.MarshalPKCS8PrivateKey(key)
		if err != nil {
			return nil, err
		}
		files[role.certFile()] = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})
		files[role.keyFile()] = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	}
	return files, nil
}

// issue signs a certificate for a new key, with that key itself if ca is nil.
func issue(template, ca *x509.Certificate, caKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	if ca == nil {
		ca, caKey = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca, &key.PublicKey, caKey)
	if err != nil {
		return nil, nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return cert, key, err
}

// Write puts the files in dir, the keys for their owner's eyes only. Unless told
// to replace them, it writes nothing if one of them is there, and fails with fs.ErrExist.
func (f Files) Write(dir string, replace bool) error {
	for name := range f {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil && !replace {
			return fmt.Errorf("%s already has certificates: %w", dir, fs.ErrExist)
		}
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for name, data := range f {
		path, mode := filepath.Join(dir, name), fs.FileMode(0o644)
		if strings.HasSuffix(name, "-key.pem") {
			mode = 0o600
		}
		// A file that stayed would keep its mode.
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := os.WriteFile(path, data, mode); err != nil {
			return err
		}
	}
	return nil
}

// Load reads from dir only the files that role needs, and returns its configuration.
func Load(dir string, role Role) (*tls.Config, error) {
	files := Files{}
	for _, name := range []string{caFile, role.certFile(), role.keyFile()} {
		var err error
		if files[name], err = readPEM(filepath.Join(dir, name)); err != nil {
			return nil, err
		}
	}
	conf, err := files.Config(role)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return conf, nil
}

// Config returns a configuration that presents role's certificate, and accepts
// only a peer with one from the same authority.
func (f Files) Config(role Role) (*tls.Config, error) {
	cert, certErr := f.pair(role.certFile(), role.keyFile())
	authority, authorityErr := f.authority(caFile)
	if err := cmp.Or(certErr, authorityErr); err != nil {
		return nil, err
	}
	return &tls.Config{
		Certificates: []tls.Certificate{cert},
		RootCAs:      authority,
		ClientCAs:    authority,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}, nil
}

// Throwaway returns the two configurations of an authority that exists only in memory.
func Throwaway() (server, client *tls.Config, err error) {
	files, err := Generate(nil, 24*time.Hour)
	if err != nil {
		return nil, nil, err
	}
	if server, err = files.Config(Server); err != nil {
		return nil, nil, err
	}
	client, err = files.Config(Client)
	return server, client, err
}
