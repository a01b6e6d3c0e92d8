// Package stall bounds waits on a peer. It tells one that has stopped from one
// that is only slow, and lets a context end a wait without losing what comes later.
package stall

import (
	"context"
	"time"
)

// A Watchdog ends a context when, between Start and Stop, no bytes have moved
// for its timeout. It belongs to the goroutine that does the I/O.
type Watchdog struct {
	timer   *time.Timer
	timeout time.Duration
	running bool
	cancel  context.CancelCauseFunc
}

type watchdogKey struct{}

// Watch returns a stopped Watchdog and the context to do I/O with, which it
// ends with cause. A timeout that is not positive never passes.
func Watch(ctx context.Context, timeout time.Duration, cause error) (context.Context, *Watchdog) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &Watchdog{timer: time.AfterFunc(time.Hour, func() { cancel(cause) }), timeout: timeout, cancel: cancel}
	w.Stop()
	return context.WithValue(ctx, watchdogKey{}, w), w
}

// Start begins a wait on the peer.
func (w *Watchdog) Start() {
	if w.running = w.timeout > 0; w.running {
		w.timer.Reset(w.timeout)
	}
}

// Stop ends the wait.
func (w *Watchdog) Stop() {
	w.running = false
	w.timer.Stop()
}

// Release ends the context.
func (w *Watchdog) Release() {
	w.Stop()
	w.cancel(nil)
}

// Progress tells the context's Watchdog, if it has one, that bytes have moved.
func Progress(ctx context.Context) {
	if w, ok := ctx.Value(watchdogKey{}).(*Watchdog); ok && w.running {
		w.Start()
	}
}
