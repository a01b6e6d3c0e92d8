package slowlink

import (
	"sync"
	"time"
)

// A waiter is where the reads or the writes of one socket block. The Link's mutex guards it.
type waiter struct {
	sync.Cond
	deadline time.Time
	timer    *time.Timer
}

func (w *waiter) setDeadline(deadline time.Time) {
	w.L.Lock()
	defer w.L.Unlock()
	w.deadline = deadline
	if w.timer != nil {
		w.timer.Stop()
	}
	if !deadline.IsZero() {
		w.timer = time.AfterFunc(time.Until(deadline), w.wake)
	}
}

func (w *waiter) wake() {
	w.L.Lock()
	defer w.L.Unlock()
	w.Broadcast()
}

func (w *waiter) expiredLocked() bool {
	return !w.deadline.IsZero() && !time.Now().Before(w.deadline)
}
