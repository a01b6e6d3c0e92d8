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

// hangTimeout is far longer than any test takes, even on a busy machine.
const hangTimeout = 2 * time.Minute

// Context returns a context for a test's calls, whose deadline turns a hang into a failure.
func Context(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), hangTimeout)
	tb.Cleanup(cancel)
	return ctx
}

// Connect serves handler with the options, and dials it. The server and the connection end with the test.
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
	go func() {
		_ = server.Serve(tb.Context(), socket) // if Serve fails, so does Dial
	}()
	tb.Cleanup(func() { _ = server.Close() })

	uri := "pipestream://" + socket.LocalAddr().String() + "/test"
	conn, err := pipestream.Dial(Context(tb), uri, clientTLS, nil)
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
