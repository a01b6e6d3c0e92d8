package main

import (
	"crypto/tls"
	"net"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// A site is a client and a server, with mutual TLS, and the network between them.
type site struct {
	*run
	serverTLS, clientTLS   *tls.Config
	serverHost, clientHost string
	// atServer and atClient call a function that makes a socket, in the network namespace of that end.
	atServer, atClient func(func())
}

// newSite returns a site with both ends on loopback.
func newSite(r *run) site {
	serverTLS, clientTLS, err := certs.Throwaway()
	check(err)
	clientTLS.ServerName = "localhost"

	here := func(f func()) { f() }
	return site{
		run:        r,
		serverTLS:  serverTLS,
		clientTLS:  clientTLS,
		serverHost: "127.0.0.1",
		clientHost: "127.0.0.1",
		atServer:   here,
		atClient:   here,
	}
}

// listenUDP opens a socket at the server's end.
func (s site) listenUDP() net.PacketConn {
	var socket net.PacketConn
	s.atServer(func() { socket = must(net.ListenPacket("udp", s.serverHost+":0")) })
	return socket
}

// serve starts a PipeStream server, and returns its URI. The handler may be nil.
func (s site) serve(handler pipestream.HandlerFunc, opts *pipestream.Options) string {
	server := &pipestream.Server{TLSConfig: s.serverTLS, Options: opts}
	if handler != nil {
		// A nil HandlerFunc would make a Handler that is not nil.
		server.Handler = handler
	}
	socket := s.listenUDP()
	s.closeAtEnd(server)
	go func() { check(server.Serve(s.ctx, socket)) }()
	return "pipestream://" + socket.LocalAddr().String() + "/bench"
}

// dial opens a PipeStream connection from the client's end.
func (s site) dial(uri string, opts *pipestream.Options) *pipestream.Conn {
	var conn *pipestream.Conn
	s.atClient(func() { conn = must(pipestream.Dial(s.ctx, uri, s.clientTLS, opts)) })
	s.closeAtEnd(conn)
	return conn
}
