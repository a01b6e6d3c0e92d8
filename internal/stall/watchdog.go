// Package stall bounds waits on a peer. It tells one that has stopped from one
// that is only slow, and lets a context end a wait without losing what comes later.
package stall

import (
	"context"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
)

// samplesPerTimeout is how often a Watchdog looks at a connection's backlog.
const samplesPerTimeout = 4

// A Watchdog ends a context when, between Start and Stop, no bytes have moved
// for its timeout. It is safe for concurrent use.
type Watchdog struct {
	cancel context.CancelCauseFunc
	cause  error
	conn   any // whose backlog shows progress, or nil

	mu        sync.Mutex
	timer     *time.Timer
	timeout   time.Duration
	running   bool
	backlog   int // at the last sample of this wait
	unchanged int // samples in a row that showed no progress
}

type watchdogKey struct{}

// Watch returns a stopped Watchdog and the context to do I/O with, which it
// ends with cause. A timeout that is not positive never passes.
func Watch(ctx context.Context, timeout time.Duration, cause error) (context.Context, *Watchdog) {
	return WatchWrites(ctx, nil, timeout, cause)
}

// WatchWrites is Watch for the writes to conn, where it also counts the peer's
// acknowledgements as progress. A kernel lets a blocked write go on only once a
// third of its buffer is free, which on a slow link may outlast the timeout.
func WatchWrites(ctx context.Context, conn any, timeout time.Duration, cause error) (context.Context, *Watchdog) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &Watchdog{cancel: cancel, cause: cause, conn: conn, timeout: timeout}
	return context.WithValue(ctx, watchdogKey{}, w), w
}

// Start begins a wait on the peer.
func (w *Watchdog) Start() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = true
	w.restartLocked()
}

// Stop ends the wait.
func (w *Watchdog) Stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = false
	w.restartLocked()
}

// SetTimeout changes the timeout. A wait that is under way starts afresh.
func (w *Watchdog) SetTimeout(timeout time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timeout = timeout
	w.restartLocked()
}

// Release ends the context.
func (w *Watchdog) Release() {
	w.Stop()
	w.cancel(nil)
}

// Progress tells the context's Watchdog, if it has one, that bytes have moved.
func Progress(ctx context.Context) {
	w, ok := ctx.Value(watchdogKey{}).(*Watchdog)
	if !ok {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running {
		w.restartLocked()
	}
}

func (w *Watchdog) armedLocked() bool {
	return w.running && w.timeout > 0
}

// restartLocked forgets the wait so far, and sets the timer or stops it.
func (w *Watchdog) restartLocked() {
	w.backlog = 0
	w.unchanged = 0
	if w.armedLocked() {
		w.scheduleLocked()
	} else if w.timer != nil {
		w.timer.Stop()
	}
}

func (w *Watchdog) scheduleLocked() {
	interval := w.timeout / samplesPerTimeout
	if w.timer == nil {
		w.timer = time.AfterFunc(interval, w.sample)
		return
	}
	w.timer.Reset(interval)
}

// sample runs on the timer, and ends the context after a timeout's worth of samples without progress.
func (w *Watchdog) sample() {
	backlog, err := guard.Value("the connection", func() (int, error) {
		backlog, _ := graceful.Unacknowledged(w.conn)
		return backlog, nil
	})
	if err != nil {
		w.cancel(err)
		return
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.armedLocked() {
		return
	}
	if restarted := w.timer.Stop(); restarted {
		// The timer fired for an earlier wait.
		w.scheduleLocked()
		return
	}

	if backlog == w.backlog {
		w.unchanged++
	} else {
		w.backlog = backlog
		w.unchanged = 0
	}
	if w.unchanged == samplesPerTimeout {
		w.cancel(w.cause)
		return
	}
	w.scheduleLocked()
}
