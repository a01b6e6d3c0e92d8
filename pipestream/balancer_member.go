package pipestream

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/triwire/triwire/internal/redial"
)

// A member is one processor of a Pool.
type member struct {
	balancer *balancer
	uri      string
	stop     context.CancelFunc // ends the dialling, and shuts the connection down
	gone     chan struct{}      // is closed once both have ended

	// The balancer's mutex guards these.
	conn *Conn // is nil while the member is down
	load *load // is that of conn, and nil once conn takes no more parts
	err  error // is why the member was last down

	health           health
	inFlight         int   // counts its sendings
	complete, failed int64 // count those that have ended
	lastErr          error // is its latest failure of any kind
	warnedOfPieces   bool  // the log has been told that it cannot tell a piece from a whole
}

// downLocked notes why the member is down.
func (m *member) downLocked(cause error) {
	m.err = cause
	m.lastErr = cause
}

// keepConnected dials the member again and again, until ctx ends. No refusal
// counts as final, since an operator may mend its cause while the Pool runs.
func (m *member) keepConnected(ctx context.Context) {
	defer close(m.gone)
	b := m.balancer
	loop := redial.Loop{
		MinWait: 100 * time.Millisecond,
		MaxWait: 5 * time.Second,
		OnRetry: func(err error) {
			b.opts.Logger.Warn("pipestream: a processor of the pool is down", "uri", m.uri, "error", err)
		},
	}
	// The loop ends only with ctx, so its error says nothing new.
	_ = loop.Run(ctx, func() (redial.Outcome, error) {
		conn, err := Dial(ctx, m.uri, b.tlsConf, &b.opts)
		if err != nil {
			b.update(func() { m.downLocked(err) })
			return redial.Failed, err
		}
		return redial.Connected, m.serve(ctx, conn)
	})
}

// serve offers a connection for parts until it or ctx ends, and returns why it closed.
func (m *member) serve(ctx context.Context, conn *Conn) error {
	b := m.balancer
	conn.engine.update(func() { conn.notifier.statuses = b.statuses })
	l := newLoad(m, conn)
	b.update(func() {
		m.conn = conn
		m.load = l
		m.health.probeAt = time.Time{} // A restart may have mended it.
		if slices.Contains(b.members, m) {
			b.downSince = time.Time{}
		}
	})

	select {
	case <-conn.done:
	case <-ctx.Done():
		_ = conn.Shutdown(b.ctx) // what that cuts off is sent again, or fails with the Pool
	}

	stats := conn.Stats().ended()
	cause := context.Cause(conn.engine.ctx)
	b.update(func() {
		l.retireLocked(cause)
		m.conn = nil
		m.downLocked(cause)
		b.past = b.past.plus(stats)
	})
	return cause
}

// leave waits for the parts of a member that has been removed. If ctx ends first, it cuts them off.
func (m *member) leave(ctx context.Context) {
	m.stop()
	select {
	case <-m.gone:
		return
	case <-ctx.Done():
	}

	m.balancer.mu.Lock()
	conn := m.conn
	m.balancer.mu.Unlock()
	if conn != nil {
		conn.closeNow()
	}
	<-m.gone
}

// A load is what a Pool knows of one connection's capacity.
type load struct {
	member   *member
	conn     *Conn
	handlers int
	revised  bool // the processor can be told places and retries

	// The balancer's mutex guards these.
	parts   int           // counts the parts that the connection has, or that wait for a retry after it had them
	blamed  bool          // the connection's loss has been counted against the member
	latency time.Duration // is that of a part, smoothed, or 0 until there has been one
}

// plainHandlers is assumed of a processor that does not say how many it has.
const plainHandlers = 16

func newLoad(m *member, conn *Conn) *load {
	handlers := cmp.Or(conn.peerHandlers, plainHandlers)
	return &load{
		member:   m,
		conn:     conn,
		handlers: min(handlers, conn.engine.opts.MaxInFlight),
		revised:  conn.engine.limits.Revised,
	}
}

// limitLocked returns enough parts to keep every handler busy while a result and the next part
// are on their way. Any more would only wait there, perhaps while another processor is idle.
func (l *load) limitLocked() int {
	limit := float64(l.handlers)
	if l.latency > 0 {
		travel := 2*l.conn.quic.ConnectionStats().SmoothedRTT + 5*time.Millisecond
		limit += math.Ceil(float64(l.handlers) * float64(travel) / float64(l.latency))
	}
	return int(min(limit, float64(l.conn.engine.opts.MaxInFlight)))
}

// lighterLocked reports whether l has a smaller share of its handlers taken than other.
func (l *load) lighterLocked(other *load) bool {
	return l.parts*other.handlers < other.parts*l.handlers
}

// measureLocked adds the time that a part took to the moving average.
func (l *load) measureLocked(took time.Duration) {
	if l.latency == 0 {
		l.latency = took
		return
	}
	l.latency = (7*l.latency + took) / 8
}

// retireLocked has the connection get no more parts.
func (l *load) retireLocked(cause error) {
	m := l.member
	if m.load != l {
		return
	}
	m.load = nil
	m.downLocked(cause)
	m.balancer.noteIfDownLocked()
}
