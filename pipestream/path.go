package pipestream

import (
	"context"
	"time"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A pathWatch notices a path that has stopped carrying packets of the size in use, as when
// a route changes to a tunnel. QUIC never lowers that size by itself, and its keep-alives are
// small enough to get through, so the connection would neither work nor time out.
//
// While entities are open and none advances, the watch pings the peer. If no echo comes, a
// client has both ends measure the path afresh. If that does not help, the connection fails.
type pathWatch struct {
	engine   *engine
	route    *route // is nil on a server
	interval time.Duration

	// These belong to the goroutine of run.
	advances  uint64
	packets   uint64    // counts those received
	heardAt   time.Time // is when that count last rose
	pingedAt  time.Time
	stuckFrom time.Time // is since when an echo has been owed by a peer that is reachable
	resetAt   time.Time
}

// These are in intervals, of which Options.IdleTimeout has ten.
const (
	looksPerIdleTimeout = 10
	looksBetweenPings   = 3
	looksBeforeReset    = 2
	looksBetweenResets  = 4
	looksOfAnOutage     = 7  // keep-alives come more often
	looksBeforeFailure  = 15 // a shorter outage, and as long again until what it lost is resent
)

const (
	minLookInterval = 50 * time.Millisecond
	// minEchoWait is the least that an echo is waited for, since it depends on more than the network.
	minEchoWait = 5 * time.Second
)

// watchPath returns once the connection is closed. r is nil on a server.
func watchPath(e *engine, r *route) {
	interval := max(e.opts.IdleTimeout/looksPerIdleTimeout, minLookInterval)
	w := &pathWatch{engine: e, route: r, interval: interval, heardAt: time.Now()}
	looks := time.NewTicker(interval)
	defer looks.Stop()
	for {
		select {
		case <-looks.C:
			w.look(time.Now())
		case <-e.ctx.Done():
			return
		}
	}
}

func (w *pathWatch) look(now time.Time) {
	e := w.engine
	stats := e.link.quic.ConnectionStats()
	if stats.PacketsReceived != w.packets {
		w.packets = stats.PacketsReceived
		w.heardAt = now
	}
	isOutage := now.Sub(w.heardAt) > looksOfAnOutage*w.interval

	e.Lock()
	stuck := w.pingLocked(now)
	writeDelay := e.control.writeDelayLocked()
	heard := e.control.heard
	e.FlushAndUnlock()

	travel := e.link.recoveryTime()
	ctx, cancel := context.WithTimeout(e.ctx, looksBeforeReset*w.interval+travel)
	defer cancel()

	// An outage is left to Options.IdleTimeout.
	if !stuck || isOutage {
		w.stuckFrom = now
		if w.route != nil && !isOutage {
			w.route.prepare(ctx)
		}
		return
	}

	overdue := now.Sub(w.stuckFrom) - travel - writeDelay
	limit := max(looksBeforeFailure*w.interval, minEchoWait)
	if !heard {
		limit += e.opts.Timeout // The peer may write at an interval that has yet to show.
	}
	if overdue > limit {
		e.fail(wire.Errorf(wire.IdleTimeout,
			"only small packets have got through for %v, so the path's MTU has probably fallen (Options.IdleTimeout)", limit))
		return
	}
	if w.route != nil && w.resetIsDue(now, overdue) {
		w.resetAt = now
		w.route.resetPacketSize(ctx)
	}
}

func (w *pathWatch) resetIsDue(now time.Time, overdue time.Duration) bool {
	isReachable := w.heardAt.After(w.stuckFrom)
	return isReachable && overdue >= looksBeforeReset*w.interval && now.Sub(w.resetAt) >= looksBetweenResets*w.interval
}

// pingLocked sends a ping if one is due. It reports whether nothing has advanced since
// the last look, and the echo of an earlier ping is owed.
func (w *pathWatch) pingLocked(now time.Time) (stuck bool) {
	e := w.engine
	advances := e.ledger.Advances()
	if e.control.heard {
		advances++ // The rest of the peer's first write may be on its way.
	}
	advanced := advances != w.advances
	w.advances = advances
	if advanced {
		return false
	}
	if e.ledger.Pinging() {
		return true
	}

	isIdle := e.ledger.Sent.Open()+e.ledger.Received.Open() == 0
	if !isIdle && now.Sub(w.pingedAt) >= looksBetweenPings*w.interval {
		w.pingedAt = now
		e.ledger.Ping()
		e.link.fillerSent.Add(ledger.PingSize)
	}
	return false
}
