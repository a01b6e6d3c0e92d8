package pipestream

import (
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// packetOverhead is about what a packet takes besides its data. One that has only an
// acknowledgement or a keep-alive takes less.
const packetOverhead = 64

// A linkMeter tells from QUIC's counters whether a connection is carrying entities. Those
// count what no stream has read yet, such as the payloads that wait for a handler.
// Traffic and patience need no mutex.
type linkMeter struct {
	engine *engine
	quic   *quic.Conn

	// These count the bytes of the control stream that say nothing of progress, such as padding.
	fillerReceived, fillerSent atomic.Int64
}

// Traffic implements [ledger.Link].
func (m *linkMeter) Traffic(d ledger.Direction) int64 {
	stats := m.quic.ConnectionStats()
	var traffic int64
	if d&ledger.Inbound != 0 {
		traffic += dataBytes(stats.BytesReceived, stats.PacketsReceived) - m.fillerReceived.Load()
	}
	if d&ledger.Outbound != 0 {
		lost := dataBytes(stats.BytesLost, stats.PacketsLost)
		traffic += dataBytes(stats.BytesSent, stats.PacketsSent) - lost - m.fillerSent.Load()
	}
	return traffic
}

func dataBytes(bytes, packets uint64) int64 {
	return int64(bytes) - int64(packets)*packetOverhead
}

// Writing implements [ledger.Link]. The engine's mutex must be held.
func (m *linkMeter) Writing(rec *ledger.Out) bool {
	o := m.engine.sender.outboundLocked(rec)
	return o != nil && !o.written.Load()
}

// longestPause returns how long a working link may seem to carry nothing, while QUIC recovers from a loss.
func (m *linkMeter) longestPause() time.Duration {
	return 2*time.Second + m.recoveryTime()
}

// recoveryTime returns enough round trips to allow for lost packets, and for a queue on the link.
func (m *linkMeter) recoveryTime() time.Duration {
	const roundTrips = 8
	return roundTrips * m.quic.ConnectionStats().SmoothedRTT
}

// patience begins a wait for so many bytes, which may be behind all else that the connection has open.
func (m *linkMeter) patience(d ledger.Direction, bytes int64) linkPatience {
	streams := int(m.engine.opts.maxStreams())
	return linkPatience{meter: m, direction: d, Patience: ledger.NewPatience(m.Traffic(d), streams, bytes)}
}

// A linkPatience is a [ledger.Patience] that reads the traffic by itself.
type linkPatience struct {
	ledger.Patience
	meter     *linkMeter
	direction ledger.Direction
}

// renew reports whether the link has been busy for the time waited since the last look,
// with what may have been ahead.
func (p *linkPatience) renew(waited time.Duration) bool {
	return p.Renew(p.meter.Traffic(p.direction), waited)
}

// renewInOrder is renew for a wait that knows whether it was overtaken.
func (p *linkPatience) renewInOrder(waited time.Duration, overtaken bool) bool {
	return p.RenewInOrder(p.meter.Traffic(p.direction), waited, overtaken)
}
