package ledger

import (
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An Out's timer bounds one of three waits. The first is for a sign that its header has
// arrived. The others take its place: for sending held statuses, and for the answer to a withdrawal.

// withdrawals numbers our withdrawals, which the peer answers in order.
type withdrawals struct {
	sent       uint64
	answered   uint64        // the number of the latest that was answered
	answeredAt time.Duration // by the Ledger's clock
}

func (o *Out) expire(l *Ledger) {
	if o.awaitsOnlyHeader() {
		o.overdue = true
		l.emit(Event{Kind: Overdue, Out: o})
		return
	}

	w := &l.withdrawals
	isBehindOthers := o.withdrawn && w.answered != 0 && w.answered < o.withdrawal
	if left := w.answeredAt + l.cfg.Timeout - l.clock(); isBehindOthers && left > 0 {
		l.setTimer(&o.timer, left, o)
		return
	}
	// An entity that was withdrawn keeps the error that it has.
	l.failLocally(o, wire.Errorf(wire.TimedOut, "the peer has an open entity of the same name (Options.Timeout)"))
}

func (o *Out) awaitsOnlyHeader() bool {
	return !o.withdrawn && len(o.heldStatuses) == 0
}

// awaitAnswer bounds the wait for the final status of an entity that we have just withdrawn.
func (l *Ledger) awaitAnswer(o *Out) {
	l.withdrawals.sent++
	o.withdrawal = l.withdrawals.sent
	l.setTimer(&o.timer, l.cfg.Timeout, o)
}

// noteStatus takes what a status of o's processor shows of the link.
func (l *Ledger) noteStatus(o *Out, stat wire.Stat) {
	if stat.Final() {
		l.finalsReceived++
	}
	if o.withdrawal != 0 && stat.Final() {
		l.withdrawals.answered = o.withdrawal
		l.withdrawals.answeredAt = l.clock()
	}
	if o.heard {
		return
	}

	o.heard = true
	if !o.awaitsOnlyHeader() {
		return
	}
	l.stopTimer(&o.timer)
	if o.overdue && !stat.Final() {
		l.emit(Event{Kind: Arrived, Out: o})
	}
}

// InTransit reports whether o, something below it or a result of theirs is crossing the link.
func (l *Ledger) InTransit(o *Out) bool {
	if o.Status != 0 {
		return true // It awaits only results.
	}
	if len(o.Results) > 0 {
		return true
	}
	if o.children == nil {
		// A payload that was handed over whole may be in the same queue that made its header overdue.
		return !o.heard || o.overdue || l.cfg.Link.Writing(o)
	}
	for child := range o.children.open {
		if l.InTransit(child) {
			return true
		}
	}
	return false
}
