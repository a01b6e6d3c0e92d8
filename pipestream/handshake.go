package pipestream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"math"
	"net"

	"github.com/quic-go/quic-go"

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

// A role is how one end goes through the handshake: a client has a session, and a server none.
type role struct {
	session   string
	authorize func(context.Context, *Peer) error
}

// handshake exchanges capabilities on stream 0, and closes qc if that fails.
func handshake(ctx context.Context, qc *quic.Conn, opts Options, as role) (*Conn, error) {
	late := wire.Errorf(wire.TimedOut, "the peer's capabilities did not come within %v (Options.Timeout)", opts.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, opts.Timeout, late)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { closeQUIC(qc, asFault(context.Cause(ctx), wire.Canceled)) })

	conn, err := exchangeCapabilities(ctx, qc, opts, as)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		closeQUIC(qc, controlFault(err))
		return nil, err
	}
	return conn, nil
}

func exchangeCapabilities(ctx context.Context, qc *quic.Conn, opts Options, as role) (c *Conn, err error) {
	var control *quic.Stream
	server := as.session == ""
	if server {
		control, err = qc.AcceptStream(qc.Context())
	} else {
		control, err = qc.OpenStreamSync(qc.Context())
	}
	if err != nil {
		return nil, err
	}
	control.SetPriority(0, false)

	local := opts.offer().Capabilities(as.session)
	if !server {
		if _, err := control.Write(local.Append(nil)); err != nil {
			return nil, err
		}
	}
	// Until the limits are agreed nothing is out of bounds, so that any other
	// first frame is refused for being first.
	frames := wire.NewControlReader(control, wire.Limits{Layer: 2, Depth: wire.MaxDepth})
	first, err := frames.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	offer, ok := first.(wire.Capabilities)
	if !ok {
		return nil, wire.Errorf(wire.EntityInvalid, "the control stream must start with CAPABILITIES")
	}
	var fault *wire.Error
	if frames.Limits, fault = wire.Negotiate(local, offer); fault != nil {
		return nil, fault
	}
	peer := Peer{Session: as.session, Addr: qc.RemoteAddr(), TLS: qc.ConnectionState().TLS}
	if len(peer.TLS.PeerCertificates) > 0 {
		peer.Certificate = peer.TLS.PeerCertificates[0]
	}
	if server {
		// A client that is refused gets no answer, so its Dial fails.
		peer.Session = offer.Offer.GetSessionId()
		if fault := as.admit(ctx, peer, opts.Logger); fault != nil {
			return nil, fault
		}
		if frames.Limits.Extension {
			local.Offer.Handlers = new(uint32(min(opts.MaxHandlers, math.MaxInt32)))
		}
		if _, err := control.Write(local.Append(nil)); err != nil {
			return nil, err
		}
	}
	c = newConn(frames.Limits, opts, server)
	c.quic, c.control, c.frames, c.peer, c.log = qc, control, frames, peer, opts.Logger.With("peer", peer.Addr.String())
	if frames.Limits.Extension {
		c.peerHandlers = int(min(offer.Offer.GetHandlers(), math.MaxInt32))
	}
	return c, nil
}

func (r role) admit(ctx context.Context, peer Peer, log *slog.Logger) (fault *wire.Error) {
	if r.authorize == nil {
		return nil
	}
	guard(log, func() {
		if err := r.authorize(ctx, &peer); err != nil {
			fault = &wire.Error{Code: wire.Unauthorized, Reason: err.Error(), Cause: err}
		}
	}, func(*wire.Error) { fault = wire.Errorf(wire.Internal, "the authorization hook panicked") })
	return fault
}

func handshakeError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	fault := controlFault(err)
	if fault.Code == wire.IdleTimeout {
		fault.Reason = "there was no answer: is a server listening there, on UDP?"
	}
	return exportError(fault)
}

func closeQUIC(qc *quic.Conn, fault *wire.Error) {
	const maxPhrase = 512 // it has to fit in one packet
	var phrase string
	if fault != errClosed {
		phrase = wire.Reason(fault.Reason[:min(len(fault.Reason), maxPhrase)])
	}
	_ = qc.CloseWithError(quic.ApplicationErrorCode(fault.Code), phrase) // it never fails
}
