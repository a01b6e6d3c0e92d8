// Package pipetest connects tests to a processor on loopback.
package pipetest

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// Context turns a hang into a failure.
func Context(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), 2*time.Minute)
	tb.Cleanup(cancel)
	return ctx
}

// Connect serves handler with the options, and dials it. Both end with the test.
func Connect(tb testing.TB, handler pipestream.Handler, opts *pipestream.Options) *pipestream.Conn {
	tb.Helper()
	serverTLS, clientTLS, err := certs.Throwaway()
	if err != nil {
		tb.Fatal(err)
	}
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	server := &pipestream.Server{TLSConfig: serverTLS, Handler: handler, Options: opts}
	go func() { _ = server.Serve(tb.Context(), socket) }() // if it fails, so does Dial
	tb.Cleanup(func() { _ = server.Close() })
	conn, err := pipestream.Dial(Context(tb), "pipestream://"+socket.LocalAddr().String()+"/test", clientTLS, nil)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Must returns v, for a call that a test does not expect to fail.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
