// Package certs makes a small certificate authority for mutual TLS between a
// PipeStream client and server, and reads one back from a folder.
package certs

import (
	"crypto/tls"
	"time"
)

// Files are the contents of a certificate folder, by name.
type Files map[string][]byte

const (
	caFile        = "ca.pem"
	keyFileSuffix = "-key.pem"
)

// A Role is one end of a connection.
type Role string

// The two ends.
const (
	Server Role = "server"
	Client Role = "client"
)

func (r Role) certFile() string { return string(r) + ".pem" }
func (r Role) keyFile() string  { return string(r) + keyFileSuffix }

// Config returns a configuration that presents role's certificate, and accepts
// only a peer with one from the same authority.
func (f Files) Config(role Role) (*tls.Config, error) {
	cert, err := f.parsePair(role.certFile(), role.keyFile())
	if err != nil {
		return nil, err
	}
	authority, err := f.parseAuthority(caFile)
	if err != nil {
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
	server, err = files.Config(Server)
	if err != nil {
		return nil, nil, err
	}
	client, err = files.Config(Client)
	if err != nil {
		return nil, nil, err
	}
	return server, client, nil
}
