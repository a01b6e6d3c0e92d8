package ledger

import "time"

// Each deadline is kept by what it bounds, and the Ledger remembers only the
// earliest. When that one passes, Expire looks at them all, and so finds the next.

// Wake returns when Expire should next be called, or the zero time.
func (l *Ledger) Wake() time.Time { return l.wake }

// Expire ends the waits that have lasted too long.
func (l *Ledger) Expire() {
	if l.wake.IsZero() || l.now().Before(l.wake) {
		return
	}
	l.wake = time.Time{}
	for _, s := range l.inScopes.all() {
		l.expireIn(s)
	}
	for _, s := range l.outScopes.all() {
		l.expireOut(s)
	}
}

// deadlineAfter returns the time d from now, and makes the Ledger wake by then.
func (l *Ledger) deadlineAfter(d time.Duration) time.Time {
	deadline := l.now().Add(d)
	l.wakeBy(deadline)
	return deadline
}

// checkDeadline reports whether a deadline has passed, which the zero time never
// does. For a deadline that is still ahead, it makes the Ledger wake by then.
func (l *Ledger) checkDeadline(deadline time.Time) (passed bool) {
	if deadline.IsZero() {
		return false
	}
	if l.now().Before(deadline) {
		l.wakeBy(deadline)
		return false
	}
	return true
}

// wakeBy makes Wake return t, or an earlier time.
func (l *Ledger) wakeBy(t time.Time) {
	if l.wake.IsZero() || t.Before(l.wake) {
		l.wake = t
	}
}
