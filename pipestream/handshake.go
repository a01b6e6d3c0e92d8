package pipestream

import (
	"context"
	"errors"
	"io"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// handshake exchanges capabilities on stream 0, and closes qc if that fails.
// The client passes its session, and the server none.
func handshake(ctx context.Context, qc *quic.Conn, opts Options, session string) (*Conn, error) {
	late := wire.Errorf(wire.TimedOut, "the peer's capabilities did not come within %v (Options.Timeout)", opts.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, opts.Timeout, late)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { closeQUIC(qc, asFault(context.Cause(ctx), wire.Canceled)) })

	conn, err := exchangeCapabilities(qc, opts, session)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		closeQUIC(qc, controlFault(err))
		return nil, err
	}
	return conn, nil
}

func exchangeCapabilities(qc *quic.Conn, opts Options, session string) (c *Conn, err error) {
	var control *quic.Stream
	server := session == ""
	if server {
		control, err = qc.AcceptStream(qc.Context())
	} else {
		control, err = qc.OpenStreamSync(qc.Context())
	}
	if err != nil {
		return nil, err
	}
	control.SetPriority(0, false)

	local := opts.offer().Capabilities(session)
	if _, err := control.Write(local.Append(nil)); err != nil {
		return nil, err
	}
	// Until the limits are agreed nothing is out of bounds, so that any other
	// first frame is refused for being first.
	frames := wire.NewControlReader(control, wire.Limits{Layer: 2, Depth: wire.MaxDepth})
	first, err := frames.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	peer, ok := first.(wire.Capabilities)
	if !ok {
		return nil, wire.Errorf(wire.EntityInvalid, "the control stream must start with CAPABILITIES")
	}
	var fault *wire.Error
	if frames.Limits, fault = wire.Negotiate(local, peer); fault != nil {
		return nil, fault
	}
	if server {
		session = peer.Offer.GetSessionId()
	}
	return newConn(qc, control, frames, opts, session, server), nil
}

func handshakeError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	fault := controlFault(err)
	if fault.Code == wire.IdleTimeout {
		fault.Reason = "there was no answer: is a server listening there, on UDP?"
	}
	return exportError(wire.Ref{}, fault)
}

func closeQUIC(qc *quic.Conn, fault *wire.Error) {
	const maxPhrase = 512 // it has to fit in one packet
	var phrase string
	if fault != errClosed {
		phrase = wire.Reason(fault.Reason[:min(len(fault.Reason), maxPhrase)])
	}
	_ = qc.CloseWithError(quic.ApplicationErrorCode(fault.Code), phrase) // it never fails
}
