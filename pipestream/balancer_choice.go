package pipestream

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// This file chooses the processor for each sending of a leaf.

// overbooking is how many times its limit a connection may have once retries are counted. A
// retry that waited for room at another member would hold up the senders behind it.
const overbooking = 2

var errNoMembers = errors.New("it has no members")

// reserveLocked takes a place for the next sending of d. If there is none, it
// returns the queue to wait in, or else the fault that makes waiting pointless.
func (b *balancer) reserveLocked(d *delivery) (*wait.Queue, *wire.Error) {
	if fault := b.documents.closed; fault != nil {
		return nil, fault
	}

	needsPlace := b.needsPlaceLocked(d.leaf)
	if l := b.chooseLocked(d, needsPlace); l != nil {
		l.parts++
		d.load = l
		return nil, nil
	}
	if needsPlace {
		return &b.pieceSenders, nil
	}

	if b.downSince.IsZero() {
		return &b.senders, nil
	}
	if left := b.opts.Timeout - time.Since(b.downSince); left > 0 {
		b.wakeSendersInLocked(left)
		return &b.senders, nil
	}
	cause := cmp.Or(b.memberErrorsLocked(), errNoMembers)
	return nil, wire.Errorf(wire.TimedOut, "the pool has had no processor for %v (Options.Timeout): %v", b.opts.Timeout, cause)
}

// needsPlaceLocked reports whether a leaf has to go to a member that can be told its place. Any
// other takes a piece for a whole, and its sink would commit that. So it gets a document's pieces
// only once the Handler is known to accept them, or if there is no better member.
func (b *balancer) needsPlaceLocked(leaf *part) bool {
	if !leaf.isPiece() || leaf.doc.root.tree.piecesAccepted {
		return false
	}
	return slices.ContainsFunc(b.members, func(m *member) bool {
		return m.trustedLocked() && m.load.revised
	})
}

// chooseLocked returns the connection that d is to go to, or nil if none has room. That is one of
// a member that is due a probe, or else the best of those that have room.
func (b *balancer) chooseLocked(d *delivery, needsPlace bool) *load {
	anyWillDo := !b.anyTrustedLocked(hopelessStreak)
	isRetry := len(d.failedAt) > 0
	d.isProbe = false

	var best *load
	var nextProbe time.Duration
	for _, m := range b.members {
		l := m.load
		if l == nil || (needsPlace && !l.revised) {
			continue
		}
		if m.trustedLocked() || anyWillDo {
			if d.prefersLocked(l, best) && l.hasRoomLocked(isRetry) {
				best = l
			}
			continue
		}

		// A leaf that has met with trouble is not put at risk again.
		if d.sendings > 0 || m.health.probing || !l.hasRoomLocked(false) {
			continue
		}
		left := time.Until(m.health.probeAt)
		if left <= 0 {
			m.health.probing = true
			d.isProbe = true
			return l
		}
		nextProbe = min(cmp.Or(nextProbe, left), left)
	}

	if best == nil && nextProbe > 0 {
		b.wakeSendersInLocked(nextProbe)
	}
	return best
}

// prefersLocked reports whether l suits d better than other, which may be nil. The better one has
// failed the leaf less often, or else has the smaller share of its handlers taken.
func (d *delivery) prefersLocked(l, other *load) bool {
	if other == nil {
		return true
	}
	failures := d.failedAt[l.member]
	if otherFailures := d.failedAt[other.member]; failures != otherFailures {
		return failures < otherFailures
	}
	return l.lighterLocked(other)
}

func (l *load) hasRoomLocked(forRetry bool) bool {
	if forRetry {
		return l.parts < overbooking*l.limitLocked()
	}
	return l.parts < l.limitLocked()
}

// wakeSendersInLocked has the senders tried again after d, even if nothing changes.
func (b *balancer) wakeSendersInLocked(d time.Duration) {
	if b.wakeTimer != nil {
		b.wakeTimer.Reset(d)
		return
	}
	b.wakeTimer = time.AfterFunc(d, func() {
		b.Lock()
		b.FlushAndUnlock()
	})
}
