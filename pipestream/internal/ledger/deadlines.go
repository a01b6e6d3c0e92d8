package ledger

import "time"

// An expirer is whatever a timer bounds: an entity, or a checkpoint.
type expirer interface {
	// expire ends the wait, or sets the timer again.
	expire(l *Ledger)
}

// A timer's key is the time at which it expires, as clock gives it.
type timer = heapEntry[expirer]

// deadlines holds the timers that are set.
type deadlines struct {
	began  time.Time
	timers minHeap[expirer]
	// wake is no later than the first timer. Stopping a timer leaves it as it is,
	// so that the caller need not set its own timer again for each entity.
	wake time.Time
}

// Wake returns when Expire should next be called, or the zero time.
func (l *Ledger) Wake() time.Time { return l.wake }

// Expire ends the waits that have lasted too long.
func (l *Ledger) Expire() {
	now := l.clock()
	for l.timers.len() > 0 && l.err == nil {
		t := l.timers.first()
		if due := time.Duration(t.key); due > now {
			l.wake = l.began.Add(due)
			return
		}
		l.timers.remove(t)
		t.owner.expire(l)
	}
	l.wake = time.Time{}
}

// clock returns the age of the Ledger.
func (l *Ledger) clock() time.Duration { return l.now().Sub(l.began) }

// setTimer has t expire after d, in place of any earlier setting.
func (l *Ledger) setTimer(t *timer, d time.Duration, owner expirer) {
	// Every wait is positive, or Expire would not end. The bound keeps the sum from overflowing.
	const century = 100 * 365 * 24 * time.Hour
	due := l.clock() + min(max(d, 1), century)
	l.timers.set(t, uint64(due), owner)

	if wake := l.began.Add(due); l.wake.IsZero() || wake.Before(l.wake) {
		l.wake = wake
	}
}

func (l *Ledger) stopTimer(t *timer) { l.timers.remove(t) }
