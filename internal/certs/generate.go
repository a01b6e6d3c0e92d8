package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"
)

// clockSkew is how long before its making a certificate is valid, for a peer whose clock is behind.
const clockSkew = time.Hour

// An identity is a certificate with its private key.
type identity struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// Generate makes an authority, and a certificate for each role that is valid
// for loopback and for hosts. The authority's own key is not kept, so nobody
// can issue any more.
func Generate(hosts []string, life time.Duration) (Files, error) {
	caTemplate := newTemplate("CA", life)
	caTemplate.IsCA = true
	caTemplate.KeyUsage = x509.KeyUsageCertSign
	ca, err := issue(caTemplate, nil)
	if err != nil {
		return nil, err
	}
	files := Files{caFile: ca.certPEM()}

	for _, role := range []Role{Server, Client} {
		id, err := issue(newRoleTemplate(role, hosts, life), ca)
		if err != nil {
			return nil, err
		}
		keyPEM, err := id.keyPEM()
		if err != nil {
			return nil, err
		}
		files[role.certFile()] = id.certPEM()
		files[role.keyFile()] = keyPEM
	}
	return files, nil
}

// newTemplate returns what all of the certificates have in common.
func newTemplate(name string, life time.Duration) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: "triwire " + name},
		NotBefore:             now.Add(-clockSkew),
		NotAfter:              now.Add(life),
		BasicConstraintsValid: true,
	}
}

// newRoleTemplate returns the template for one end, on loopback or on any of hosts.
func newRoleTemplate(role Role, hosts []string, life time.Duration) *x509.Certificate {
	usage := x509.ExtKeyUsageClientAuth
	if role == Server {
		usage = x509.ExtKeyUsageServerAuth
	}
	template := newTemplate(string(role), life)
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.ExtKeyUsage = []x509.ExtKeyUsage{usage}

	loopback := []string{"localhost", "127.0.0.1", "::1"}
	for _, host := range append(loopback, hosts...) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return template
}

// issue makes a key, and a certificate for it that ca signs. If ca is nil, the certificate is self-signed.
func issue(template *x509.Certificate, ca *identity) (*identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if ca == nil {
		ca = &identity{cert: template, key: key}
	}

	der, err := x509.CreateCertificate(rand.Reader, template, ca.cert, &key.PublicKey, ca.key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return &identity{cert: cert, key: key}, nil
}

func (id *identity) certPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.cert.Raw})
}

func (id *identity) keyPEM() ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(id.key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}
