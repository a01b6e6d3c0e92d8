package pipestream

import (
	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A stream that waits for a handler holds its first window of bytes, unread.
// Only one that is being read grows towards the second.
const (
	initialStreamWindow = 256 << 10
	maxStreamWindow     = 4 << 20
)

// initialPacketSize is the least that QUIC allows, which fits an MTU of 1280 over IPv4 and
// IPv6. Larger packets are used once they are seen to get through.
const initialPacketSize = 1200

// QUIC sends the streams of the lowest urgency first. Its default is that of entities.
const (
	controlUrgency = 0
	entityUrgency  = 3
)

// maxStreams is how many entity streams the peer may have open: half for work, and half for results.
func (o *Options) maxStreams() int64 { return 2 * int64(o.inFlightFor(o.handlers())) }

func (o *Options) quicConfig() *quic.Config {
	// The connection has more credit than all its streams can hold, so that
	// unread payloads never starve the control stream. Credit is renewed only
	// once a good share of it is used, hence twice as much.
	connectionWindow := 2 * uint64(o.maxStreams()+1) * maxStreamWindow
	return &quic.Config{
		InitialPacketSize:              initialPacketSize,
		MaxIdleTimeout:                 o.IdleTimeout,
		KeepAlivePeriod:                o.IdleTimeout / 3,
		InitialStreamReceiveWindow:     initialStreamWindow,
		MaxStreamReceiveWindow:         maxStreamWindow,
		InitialConnectionReceiveWindow: connectionWindow,
		MaxConnectionReceiveWindow:     connectionWindow,
		MaxIncomingUniStreams:          o.maxStreams(),
		MaxIncomingStreams:             2, // a second is let in to be refused with the protocol's code
	}
}

// closeQUIC closes a connection with a fault's code and reason.
func closeQUIC(qc *quic.Conn, fault *wire.Error) {
	const maxPhrase = 512 // it has to fit in one packet
	var phrase string
	if fault != errClosed {
		phrase = wire.Reason(fault.Reason[:min(len(fault.Reason), maxPhrase)])
	}
	_ = qc.CloseWithError(quic.ApplicationErrorCode(fault.Code), phrase) // it never fails
}
