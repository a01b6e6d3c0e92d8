package pipestream

import (
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/graceful"
)

// Closing a QUIC connection drops what is still on its way, so the end that has drained
// only ends its control stream. The peer closes when it reads that end, having read every
// status before it. For a peer that does not, we close once nothing has been on its way for a while.
const (
	lingerTime = 5 * time.Second
	// shortLinger, with a few round trips, is enough when the peer has ended its own
	// stream and so will not close, and only our last statuses have to arrive.
	shortLinger = 200 * time.Millisecond
)

// closeGracefully ends the stream of a connection that has drained, and then the connection.
func (c *controlStream) closeGracefully() {
	e := c.engine
	meter := &sendMeter{quic: c.quic, idleTimeout: e.opts.IdleTimeout, last: c.quic.ConnectionStats()}
	c.meter.Store(meter)
	if err := c.stream.Close(); err != nil {
		e.fail(controlFault(err))
		return
	}

	err := graceful.Wait(e.ctx, c.peerFinished, lingerTime, meter.progress)
	if err == nil {
		_ = graceful.Wait(e.ctx, nil, c.lingerAfterPeer(), meter.progress) // it ends with the close, or with silence
	}
	e.fail(errClosed)
}

// lastBytesInTransit reports whether the connection has drained, and the peer may not have all that we sent.
func (c *controlStream) lastBytesInTransit() bool {
	meter := c.meter.Load()
	return meter != nil && meter.inTransit()
}

// lingerAfterPeer returns how long a silence to wait for, once the peer has ended its side of the stream.
func (c *controlStream) lingerAfterPeer() time.Duration {
	c.engine.mu.Lock()
	resultsOpen := c.engine.ledger.Sent.Open() > 0
	c.engine.mu.Unlock()
	if resultsOpen {
		return lingerTime // The peer may still be reading them.
	}
	return min(lingerTime, shortLinger+4*c.quic.ConnectionStats().SmoothedRTT)
}

// A sendMeter tells from a connection's counters whether anything of ours is
// on its way, since QUIC does not say when a stream has been acknowledged.
type sendMeter struct {
	quic        *quic.Conn
	idleTimeout time.Duration
	busyLooks   int64 // belongs to the caller of progress

	mu         sync.Mutex // guards the fields below
	last       quic.ConnectionStats
	unanswered uint64    // counts the packets that we have sent since we last heard from the peer
	resendsBy  time.Time // is when QUIC will have sent again all that an outage lost
}

// progress returns a number that rises while anything is in transit.
// A peer that never acknowledges it is left to Options.IdleTimeout.
func (m *sendMeter) progress() int64 {
	if m.inTransit() {
		m.busyLooks++
	}
	return m.busyLooks
}

// inTransit reports whether data was sent since the last call, or the peer owes an acknowledgement.
func (m *sendMeter) inTransit() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := m.quic.ConnectionStats()
	packetsSent := stats.PacketsSent - m.last.PacketsSent
	sentData := stats.BytesSent-m.last.BytesSent > packetsSent*packetOverhead
	heard := stats.PacketsReceived > m.last.PacketsReceived
	m.last = stats

	if heard {
		m.unanswered = 0
	} else {
		// QUIC's pauses between resends grow during an outage, so the next may come long after it.
		if m.ackOwedLocked() {
			m.resendsBy = time.Now().Add(m.idleTimeout)
		}
		m.unanswered += packetsSent
	}

	return sentData || m.ackOwedLocked() || time.Now().Before(m.resendsBy)
}

// ackOwedLocked allows for one packet without an answer, which may be only our acknowledgement of the peer's last.
func (m *sendMeter) ackOwedLocked() bool {
	return m.unanswered > 1
}
