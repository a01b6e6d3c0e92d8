// Package pipestreamtest runs processors on loopback, as net/http/httptest runs web servers.
//
// A test needs only [Connect]. An example, a main program or a test of a
// [pipestream.Pool] starts servers with [NewServer], and dials them with [ClientTLS].
package pipestreamtest

import (
	"context"
	"fmt"
	"net"
	"testing"

	"github.com/triwire/triwire/pipestream"
)

// A Server is a processor on a loopback port that the system has chosen.
type Server struct {
	// URI is what to give [pipestream.Dial] or [pipestream.DialPool], with [ClientTLS].
	URI string
	// Config is the running server, for its Stats and Shutdown. Its fields must not change.
	Config *pipestream.Server

	done chan struct{} // is closed once the port is free
}

// NewServer starts a Server for handler, which the caller closes. opts may be nil.
// It panics if it cannot listen on loopback.
func NewServer(handler pipestream.Handler, opts *pipestream.Options) *Server {
	socket, err := listen()
	if err != nil {
		panic(fmt.Errorf("pipestreamtest: %w", err))
	}

	s := &Server{
		URI:    "pipestream://" + socket.LocalAddr().String() + "/test",
		Config: &pipestream.Server{TLSConfig: ServerTLS(), Handler: handler, Options: opts},
		done:   make(chan struct{}),
	}
	go func() {
		defer close(s.done)
		_ = s.Config.Serve(context.Background(), socket) // if Serve fails, so does Dial
	}()
	return s
}

// listen opens a port on IPv4's loopback, or on IPv6's where there is no other.
func listen() (net.PacketConn, error) {
	socket, err := net.ListenPacket("udp4", "127.0.0.1:0")
	if err != nil {
		return net.ListenPacket("udp6", "[::1]:0")
	}
	return socket, nil
}

// Close ends the server and its connections at once. It may be called more than once.
func (s *Server) Close() {
	_ = s.Config.Close() // it always returns nil
	<-s.done
}

// Connect starts a [Server] for handler, and returns a connection to it. Both end with
// the test. opts are the server's, and may be nil. The connection has the default options.
func Connect(tb testing.TB, handler pipestream.Handler, opts *pipestream.Options) *pipestream.Conn {
	tb.Helper()
	server := NewServer(handler, opts)
	tb.Cleanup(server.Close)

	conn, err := pipestream.Dial(tb.Context(), server.URI, ClientTLS(), nil)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}
