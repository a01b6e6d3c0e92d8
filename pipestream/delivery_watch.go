package pipestream

import (
	"context"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Handler that ignores its timeout keeps its slot, and a part that waits for a slot has no
// timeout. So a part that goes to a processor whose handlers all hang would stay there for
// good. This file takes such a part back, for another member.

var errRecalled = wire.Errorf(wire.TimedOut, "the processor has finished no part for longer than the policy's timeout")

const (
	// minGrace is the least that a processor gets beyond a timeout, to send its verdict.
	minGrace = 250 * time.Millisecond
	// graceTrips is that time in round trips, which leaves room for lost packets.
	graceTrips = 8
	// longestPatience is as good as for ever, and leaves room for sums.
	longestPatience = 100 * 365 * 24 * time.Hour
)

// watch returns a context that ends with errRecalled if the member hangs, and a function that stops watching.
func (s *sending) watch(ctx context.Context) (context.Context, func()) {
	// A leaf that has used up its resends is better off waiting than failed.
	b := s.delivery.balancer
	if s.policy.Timeout <= 0 || s.delivery.resends >= b.opts.MaxResends {
		return ctx, func() {}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	patience := s.patience()
	link := s.load.conn.engine.link.patience(ledger.BothWays, s.delivery.payload.size)

	b.mu.Lock()
	defer b.mu.Unlock()
	var timer *time.Timer
	timer = time.AfterFunc(patience, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if ctx.Err() != nil {
			return
		}
		isTransferring := link.renew(patience)
		if !isTransferring && s.hangsLocked(patience) {
			cancel(errRecalled)
			return
		}
		timer.Reset(patience)
	})

	return ctx, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		cancel(nil)
		timer.Stop()
	}
}

// patience returns the time in which a processor with a free slot has to give a verdict on some part.
func (s *sending) patience() time.Duration {
	work := float64(s.policy.Timeout)
	asksForRetries := s.policy.OnFailure == Retry || s.policy.OnTimeout == Retry
	if asksForRetries && !s.poolRetries {
		work += float64(s.policy.Retries) * (work + float64(s.policy.RetryDelay))
	}
	grace := max(minGrace, graceTrips*s.load.conn.quic.ConnectionStats().SmoothedRTT)
	return time.Duration(min(work, float64(longestPatience))) + grace
}

// hangsLocked reports whether the member has given no verdict for so long, or has been benched since,
// and another can take the leaf. The leaf has then been waiting for its turn, so moving it loses little work.
func (s *sending) hangsLocked(patience time.Duration) bool {
	m := s.load.member
	isSilent := func(m *member) bool {
		return m.inFlight > 0 && time.Since(m.health.lastOutcome) >= patience
	}
	// A member that hangs on one part at a time gives a verdict in each timeout, and so is never silent.
	sentBeforeBenching := m.health.standing == benched && !s.delivery.isProbe
	return (isSilent(m) || sentBeforeBenching) && slices.ContainsFunc(m.balancer.members, func(other *member) bool {
		return other.trustedLocked() && !isSilent(other)
	})
}
