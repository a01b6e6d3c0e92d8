package pipestream

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// Stats are the figures of a [Conn], or the sums of a [Server]'s or a [Pool]'s.
type Stats struct {
	// Conns is the number of open connections.
	Conns int
	// Handlers is the number of calls of the Handler that are running.
	Handlers int
	// Sent and Received count entities: leaves, parents and results alike.
	Sent, Received Counts
	// Attempts counts what this end's handlers have done at Layer 2.
	Attempts
	// DroppedStatuses counts the calls of [Options.OnStatus] that were left out.
	DroppedStatuses int64

	// Queued is the number of the peer's entities that wait for a handler.
	Queued int
	// Blocked is the number of this end's parts that wait for room to be sent.
	Blocked int
	// HandlerTime is the time that calls of the Handler have run for, those under way
	// included. Its rate is the mean of Handlers.
	HandlerTime time.Duration
	// BytesSent and BytesReceived count payloads and results, each once it has ended.
	BytesSent, BytesReceived int64
}

// Stats returns the connection's figures.
func (c *Conn) Stats() Stats {
	e := c.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	stats := Stats{
		Sent:            exportCounts(e.ledger.Sent),
		Received:        exportCounts(e.ledger.Received),
		Attempts:        c.scheduler.attempts,
		DroppedStatuses: c.notifier.dropped,
		Queued:          c.scheduler.queuedLocked(),
		Blocked:         int(e.traffic.blocked.Load()),
		BytesSent:       e.traffic.sent.Load(),
		BytesReceived:   e.traffic.received.Load(),
	}
	stats.Handlers, stats.HandlerTime = c.scheduler.meter.read()
	if e.ledger.Err() == nil {
		stats.Conns = 1
	}
	return stats
}

// traffic has the figures that change without the engine's mutex.
type traffic struct {
	sent, received atomic.Int64 // bytes
	blocked        atomic.Int64 // parts
}

// A handlerMeter adds up the time that handlers run for. It is safe for concurrent use.
type handlerMeter struct {
	began time.Time

	mu      sync.Mutex // guards the fields below, and no other is taken while it is held
	running int
	total   time.Duration
	asOf    time.Duration // is the time since began up to which total counts
}

// add changes the number of handlers that are running.
func (m *handlerMeter) add(delta int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advanceLocked()
	m.running += delta
}

func (m *handlerMeter) read() (running int, total time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advanceLocked()
	return m.running, m.total
}

func (m *handlerMeter) advanceLocked() {
	now := time.Since(m.began)
	m.total += time.Duration(m.running) * (now - m.asOf)
	m.asOf = now
}

// Attempts count the ways in which a Handler's attempt can end, other than for good.
type Attempts struct {
	Retries, Yields, Deferrals int64
	// Redemptions counts the claims that were spent.
	Redemptions int64
}

// Counts are numbers of entities. Open rises and falls; the others only rise.
// Failed has all that did not complete: skipped, abandoned and deferred ones too.
type Counts struct {
	Open, Complete, Failed int64
}

func exportCounts(c ledger.Counts) Counts {
	return Counts{Open: int64(c.Open()), Complete: int64(c.Complete), Failed: int64(c.Failed)}
}

func (c Counts) plus(d Counts) Counts {
	c.Open += d.Open
	c.Complete += d.Complete
	c.Failed += d.Failed
	return c
}

func (s Stats) plus(t Stats) Stats {
	s.Conns += t.Conns
	s.Handlers += t.Handlers
	s.Sent = s.Sent.plus(t.Sent)
	s.Received = s.Received.plus(t.Received)
	s.Retries += t.Retries
	s.Yields += t.Yields
	s.Deferrals += t.Deferrals
	s.Redemptions += t.Redemptions
	s.DroppedStatuses += t.DroppedStatuses
	s.Queued += t.Queued
	s.Blocked += t.Blocked
	s.HandlerTime += t.HandlerTime
	s.BytesSent += t.BytesSent
	s.BytesReceived += t.BytesReceived
	return s
}

// ended returns what is kept of a connection that has ended, which is the figures that only rise.
func (s Stats) ended() Stats {
	s.Conns = 0
	s.Handlers = 0
	s.Queued = 0
	s.Blocked = 0
	return s
}
