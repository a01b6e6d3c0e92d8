package pipestream

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"math"
	"net"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Peer is the other end of a connection.
type Peer struct {
	// Certificate is the one that it presented, or nil. It has been verified only
	// if the TLS configuration says so, as [tls.RequireAndVerifyClientCert] does.
	Certificate *x509.Certificate
	// Session is that of the URI that the client dialled. On a server it is
	// whatever text the client sent, and empty if it sent none.
	Session string
	// Addr is where it connected from, or was dialled at.
	Addr net.Addr
	// TLS has the rest of what the handshake established.
	TLS tls.ConnectionState
}

// A role is how one end goes through the handshake.
type role struct {
	session   string // is empty for a server
	authorize func(context.Context, *Peer) error
}

func (r role) isServer() bool { return r.session == "" }

// An agreement is the outcome of a handshake.
type agreement struct {
	isServer       bool
	stream         *quic.Stream        // stream 0
	frames         *wire.ControlReader // reads stream, and has the negotiated limits
	peer           Peer
	peerHandlers   int
	peerMaxRetries int
}

// handshake exchanges capabilities on stream 0, and closes qc if that fails.
func handshake(ctx context.Context, qc *quic.Conn, opts Options, as role) (*Conn, error) {
	late := wire.Errorf(wire.TimedOut, "the peer's capabilities did not come within %v (Options.Timeout)", opts.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, opts.Timeout, late)
	defer cancel()
	stop := context.AfterFunc(ctx, func() {
		closeQUIC(qc, asFault(context.Cause(ctx), wire.Canceled))
	})

	var agreed agreement
	var err error
	if as.isServer() {
		agreed, err = serverHandshake(ctx, qc, opts, as)
	} else {
		agreed, err = clientHandshake(qc, opts, as.session)
	}
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		closeQUIC(qc, controlFault(err))
		return nil, err
	}
	return newConn(qc, agreed, opts), nil
}

// clientHandshake makes its offer first.
func clientHandshake(qc *quic.Conn, opts Options, session string) (agreement, error) {
	stream, err := qc.OpenStreamSync(qc.Context())
	if err != nil {
		return agreement{}, err
	}
	stream.SetPriority(controlUrgency, false)

	offer := opts.offer()
	offer.Revised = true
	local := offer.Capabilities(session)
	if opts.Handler != nil {
		local.Offer.Handlers = new(uint32(opts.offeredHandlers()))
	}
	if _, err := stream.Write(local.Append(nil)); err != nil {
		return agreement{}, err
	}
	agreed, err := readOffer(qc, stream, local)
	if err != nil {
		return agreement{}, err
	}
	agreed.peer.Session = session
	return agreed, nil
}

// serverHandshake answers only a client that it admits, so the Dial of any other fails.
func serverHandshake(ctx context.Context, qc *quic.Conn, opts Options, as role) (agreement, error) {
	stream, err := qc.AcceptStream(qc.Context())
	if err != nil {
		return agreement{}, err
	}
	stream.SetPriority(controlUrgency, false)

	offer := opts.offer()
	offer.Revised = true
	agreed, err := readOffer(qc, stream, offer.Capabilities(""))
	if err != nil {
		return agreement{}, err
	}
	agreed.isServer = true
	if fault := as.admit(ctx, agreed.peer, opts.Logger); fault != nil {
		return agreement{}, fault
	}

	limits := agreed.frames.Limits
	offer.Revised = limits.Revised
	local := offer.Capabilities("")
	if limits.Extension {
		local.Offer.Handlers = new(uint32(opts.offeredHandlers()))
	}
	if limits.Revised {
		local.Offer.MaxRetries = new(uint32(min(opts.MaxRetries, math.MaxInt32)))
	}
	if _, err := stream.Write(local.Append(nil)); err != nil {
		return agreement{}, err
	}
	return agreed, nil
}

// readOffer reads the peer's capabilities, and negotiates them against ours.
func readOffer(qc *quic.Conn, stream *quic.Stream, local wire.Capabilities) (agreement, error) {
	// Until the limits are agreed nothing is out of bounds, so that any other
	// first frame is refused for being first.
	frames := wire.NewControlReader(stream, wire.Limits{Layer: 2, Depth: wire.MaxDepth})
	first, err := frames.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return agreement{}, err
	}
	remote, ok := first.(wire.Capabilities)
	if !ok {
		return agreement{}, wire.Errorf(wire.EntityInvalid, "the control stream must start with CAPABILITIES")
	}
	limits, fault := wire.Negotiate(local, remote)
	if fault != nil {
		return agreement{}, fault
	}
	frames.Limits = limits

	peer := Peer{Session: remote.Offer.GetSessionId(), Addr: qc.RemoteAddr(), TLS: qc.ConnectionState().TLS}
	if len(peer.TLS.PeerCertificates) > 0 {
		peer.Certificate = peer.TLS.PeerCertificates[0]
	}
	agreed := agreement{stream: stream, frames: frames, peer: peer}
	if limits.Extension {
		agreed.peerHandlers = int(min(remote.Offer.GetHandlers(), math.MaxInt32))
		agreed.peerMaxRetries = int(min(cmp.Or(remote.Offer.GetMaxRetries(), retry.DefaultMaxRetries), math.MaxInt32))
	}
	return agreed, nil
}

// admit returns why Server.Authorize refuses the peer, or nil.
func (r role) admit(ctx context.Context, peer Peer, log *slog.Logger) *wire.Error {
	if r.authorize == nil {
		return nil
	}
	var refusal *wire.Error
	err := guard.Isolate("Server.Authorize", func() error {
		if err := r.authorize(ctx, &peer); err != nil {
			refusal = &wire.Error{Code: wire.Unauthorized, Reason: err.Error(), Cause: err}
		}
		return nil
	})
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		logPanic(log, crash)
		return wire.Errorf(wire.Internal, "the authorization hook panicked")
	}
	return refusal
}

// handshakeError returns the error to report for a QUIC or PipeStream handshake that failed with err.
func handshakeError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		return crash
	}
	fault := controlFault(err)
	if fault.Code == wire.IdleTimeout {
		fault.Reason = "there was no answer: is a server listening there, on UDP?"
	}
	return exportError(fault)
}
