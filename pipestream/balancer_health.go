package pipestream

import (
	"log/slog"
	"math"
	"slices"
	"time"
)

// This file tells a member that is broken from inputs that are bad. A failure counts against
// a member only as far as the others are not failing too. How long work takes never counts.

// A standing is how far a member is trusted with work.
type standing uint8

const (
	trusted standing = iota
	// A suspect member has failed too often for chance, and is only probed. That cannot
	// wait for proof, since it may fail a whole document while another finishes one part.
	suspect
	// A benched member was suspect when another completed a part.
	benched
)

const (
	// leastFailureRate is assumed of inputs however well they have fared. With
	// suspectChance, it lets a member fail four parts in a row and not five.
	leastFailureRate = 0.25
	// suspectChance is the chance of a streak of failures below which the member gets the blame.
	suspectChance = 0.001
	// rateWeight is the share of the latest outcome in a member's failure rate.
	rateWeight = 1.0 / 8

	// sharedStreak is the streak that every trusted member needs for the suspects to be cleared.
	sharedStreak = 2
	// hopelessStreak is the one that they need for the benched to get work as well.
	hopelessStreak = 5

	// The wait between probes doubles from the first of these to the second.
	minProbeWait = 100 * time.Millisecond
	maxProbeWait = 5 * time.Second
)

// A health is the record of one member, over all its connections. The balancer's mutex guards it.
type health struct {
	standing    standing
	failureRate float64 // is a moving average over its outcomes
	streak      int     // counts its failures since it last completed a part
	chance      float64 // is that of the streak, had the member been as good as the others

	lastOutcome time.Time // is when it last had the last word on a part

	probing   bool // it has a probe now
	probeWait time.Duration
	probeAt   time.Time
}

// expectedFailureRate returns the share of parts that the inputs alone would fail, to judge by this member.
func (h *health) expectedFailureRate() float64 {
	lately := 1 - math.Ldexp(1, -h.streak)
	return max(leastFailureRate, h.failureRate, lately)
}

func (h *health) trust() {
	h.standing = trusted
	h.streak = 0
	h.probeWait = 0
}

// distrust makes a trusted member suspect.
func (h *health) distrust() {
	if h.standing == trusted {
		h.standing = suspect
		h.delayProbe(0)
	}
}

// delayProbe sets the time of the next probe. took is how long the last kept its part from other members.
func (h *health) delayProbe(took time.Duration) {
	h.probeWait = min(max(2*h.probeWait, minProbeWait), maxProbeWait)
	h.probeAt = time.Now().Add(max(h.probeWait, took))
}

// trustedLocked reports whether the member is up, and gets its share of the work.
func (m *member) trustedLocked() bool {
	return m.load != nil && m.health.standing == trusted
}

// anyTrustedLocked reports whether a trusted member has a streak of failures shorter than streak.
func (b *balancer) anyTrustedLocked(streak int) bool {
	return slices.ContainsFunc(b.members, func(m *member) bool {
		return m.trustedLocked() && m.health.streak < streak
	})
}

// creditLocked notes that m has completed a part. That clears it, and benches the suspects.
func (b *balancer) creditLocked(m *member) {
	h := &m.health
	if h.standing == benched {
		b.noticeLocked(slog.LevelInfo, "pipestream: a processor of the pool has recovered", m, nil)
	}
	h.failureRate -= rateWeight * h.failureRate
	h.trust()

	for _, other := range b.members {
		if other.health.standing == suspect {
			other.health.standing = benched
			b.noticeLocked(slog.LevelWarn, "pipestream: a processor of the pool fails where others succeed, and is benched", other, other.lastErr)
		}
	}
}

// blameLocked notes that m has failed a part.
func (b *balancer) blameLocked(m *member) {
	expected := 1.0
	for _, other := range b.members {
		if other != m && other.trustedLocked() {
			expected = min(expected, other.health.expectedFailureRate())
		}
	}

	h := &m.health
	if h.streak == 0 {
		h.chance = 1
	}
	h.streak++
	h.chance *= expected
	h.failureRate += rateWeight * (1 - h.failureRate)
	if h.chance < suspectChance {
		h.distrust()
	}

	if b.anyTrustedLocked(sharedStreak) {
		return
	}
	for _, other := range b.members {
		// The streak stays, or the member would count as proof against the others.
		if h := &other.health; h.standing == suspect {
			h.standing = trusted
			h.chance = 1
			h.probeWait = 0
		}
	}
}
