package lazily

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"time"

	"github.com/triwire/triwire/internal/graceful"
)

// A connection needs only Read, Write and Close. The interfaces in this file are what else it may
// offer, and package graceful has those that concern its close. Each is looked for with
// graceful.Find, so a wrapper that has Unwrap or NetConn hides none of them. The same goes for
// a *net.TCPConn, which gets keep-alives, and a *net.UnixConn, which gives Peer.Process.
//
// The bytes themselves always pass through the outermost connection: see newDirectWriter.

// A frameLimiter is a transport of whole messages, such as a WebSocket. It has to know the
// limit of a frame, since it reads a message before it can give that message's length.
type frameLimiter interface {
	// LimitFrames sets the size of the largest frame to read, and returns that of the
	// largest that the transport can send. It is called before the first read, and again
	// after the handshake.
	LimitFrames(limit int) (sendable int)
}

// A frameTrimmer is a transport of whole messages that can drop the end of one as it arrives.
type frameTrimmer interface {
	// TrimFrames has each later frame cut to the size that keep gives once the frame has begun.
	TrimFrames(keep func() int)
}

// A closeExplainer can tell its peer why the connection ends, as a WebSocket can with a close code.
type closeExplainer interface {
	// ExplainClose is called before CloseWrite, and before Close. Only the first cause counts.
	// Close may then take up to graceful.Linger to get the news across.
	ExplainClose(cause error)
}

// A hangUpError is the error of a read whose peer has ended the connection, and said why.
type hangUpError interface {
	error
	HungUp()
}

// A keepAliver has pings of its own, and so notices a dead peer without Options.Heartbeat.
type keepAliver interface {
	// KeepAlive runs until ctx ends, or returns false once the peer has been silent for timeout.
	KeepAlive(ctx context.Context, timeout time.Duration) (alive bool)
}

// A remoteAddresser gives Peer.Addr.
type remoteAddresser interface {
	RemoteAddr() net.Addr
}

// A tlsHandshaker has a TLS handshake, which a Server completes before it looks for a certificate.
type tlsHandshaker interface {
	HandshakeContext(ctx context.Context) error
}

// A tlsStateReporter gives Peer.Certificate, if its state has a verified chain.
type tlsStateReporter interface {
	ConnectionState() tls.ConnectionState
}

// A readDeadliner lets a context interrupt [Reader.Recv].
type readDeadliner interface {
	SetReadDeadline(t time.Time) error
}

// A writeDeadliner lets a context interrupt [Writer.Send].
type writeDeadliner interface {
	SetWriteDeadline(t time.Time) error
}

// closeAtOnce closes conn without waiting for its peer. The Close of TLS would wait to send
// an alert, so the connection under it is closed first. A wrapper's own Close is always called.
func closeAtOnce(conn io.Closer) error {
	secure, ok := graceful.Find[*tls.Conn](conn)
	if !ok {
		return conn.Close()
	}
	err := secure.NetConn().Close()
	if _, isBare := conn.(*tls.Conn); !isBare {
		_ = conn.Close() // This finds the socket closed.
	}
	return err
}
