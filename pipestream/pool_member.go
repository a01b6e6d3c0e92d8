package pipestream

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/triwire/triwire/internal/backoff"
)

// A member is one processor of a Pool.
type member struct {
	uri          string
	stopDialling context.CancelFunc
	gone         chan struct{}

	conn *Conn // nil while it is down
	load *load // of conn, and nil once that takes no more
	err  error // why it was last down
}

// A load is what a Pool knows of one connection's capacity.
type load struct {
	member   *member
	conn     *Conn
	handlers int
	parts    int           // that it has now
	latency  time.Duration // of a part, smoothed; 0 until there has been one
}

// plainHandlers is assumed of a processor that does not say.
const plainHandlers = 16

// limit is enough to keep every handler busy while a result and the next part are on
// their way. Any more would only wait there, perhaps while another processor is idle.
func (l *load) limit() int {
	spare := 0.0
	if l.latency > 0 {
		travel := 2*l.conn.quic.ConnectionStats().SmoothedRTT + 5*time.Millisecond
		spare = math.Ceil(float64(l.handlers) * float64(travel) / float64(l.latency))
	}
	return int(min(float64(l.handlers)+spare, float64(l.conn.opts.MaxInFlight)))
}

func (l *load) measure(took time.Duration) {
	l.latency = (7*cmp.Or(l.latency, took) + took) / 8
}

// freest returns the processor with the smallest share of its handlers taken, or nil if none has room.
func (p *Pool) freest() (best *load) {
	for _, m := range p.members {
		if l := m.load; l != nil && (best == nil || l.parts*best.handlers < best.parts*l.handlers) && l.parts < l.limit() {
			best = l
		}
	}
	return best
}

// retire has a connection get no more parts.
func (p *Pool) retire(l *load, cause error) {
	if l.member.load == l {
		l.member.load, l.member.err = nil, cause
		p.noteDown()
	}
}

func (p *Pool) noteDown() {
	if p.downSince.IsZero() && !slices.ContainsFunc(p.members, func(m *member) bool { return m.load != nil }) {
		p.downSince = time.Now()
	}
}

// keep dials a member again and again, until ctx ends.
func (p *Pool) keep(ctx context.Context, m *member) {
	defer close(m.gone)
	opts, waits := p.trees.opts, backoff.Backoff{Min: 100 * time.Millisecond, Max: 5 * time.Second}
	for ctx.Err() == nil {
		conn, err := Dial(ctx, m.uri, p.tlsConf, &opts)
		if err == nil {
			began := time.Now()
			if err = p.use(ctx, m, conn); time.Since(began) > waits.Min {
				waits.Reset()
			}
		}
		if p.trees.update(func() { m.err = err }); ctx.Err() == nil {
			opts.Logger.Warn("pipestream: a processor of the pool is down", "uri", m.uri, "error", err)
		}
		_ = waits.Wait(ctx)
	}
}

// use returns why the connection ended.
func (p *Pool) use(ctx context.Context, m *member, conn *Conn) error {
	l := &load{member: m, conn: conn, handlers: min(cmp.Or(conn.peerHandlers, plainHandlers), conn.opts.MaxInFlight)}
	p.trees.update(func() {
		if m.conn, m.load = conn, l; slices.Contains(p.members, m) {
			p.downSince = time.Time{}
		}
	})
	select {
	case <-conn.done:
	case <-ctx.Done():
		_ = conn.Shutdown(p.trees.ctx) // what that cuts off is sent again, or fails with the Pool
	}
	stats := conn.Stats()
	p.trees.update(func() {
		p.retire(l, context.Cause(conn.ctx))
		m.conn, p.past = nil, p.past.plus(stats)
	})
	return context.Cause(conn.ctx)
}
