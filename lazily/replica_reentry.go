package lazily

import (
	"errors"
	"sync/atomic"

	"github.com/triwire/triwire/lazily/internal/stackmark"
)

var (
	errInsideRead = errors.New(
		"lazily: a call inside Replica.Read would wait for that to return: make it afterwards")
	errInsideOnMessage = errors.New(
		"lazily: a call inside Options.OnMessage would wait for that to return: make it on another goroutine")
)

// callbackMarks let a Replica tell when the application calls it from inside a function
// that it has called, where waiting would never end.
type callbackMarks struct {
	read, onMessage stackmark.Mark
	inOnMessage     atomic.Bool // Unless this is set, no stack has the mark onMessage.
}

// rlock locks the Replica for reading and returns true, unless the calling goroutine is inside
// Read and would wait behind a writer that waits for it.
func (r *Replica) rlock() (acquired bool) {
	if r.mu.TryRLock() {
		return true
	}
	if r.marks.read.Active() {
		return false
	}
	r.mu.RLock()
	return true
}

// checkCanLock returns an error if the calling goroutine is inside Read.
func (r *Replica) checkCanLock() error {
	if r.mu.TryLock() {
		r.mu.Unlock()
		return nil
	}
	if r.marks.read.Active() {
		return errInsideRead
	}
	return nil
}

// checkCanWait returns an error if the Replica can handle no message until the caller has returned.
func (r *Replica) checkCanWait() error {
	if r.marks.inOnMessage.Load() && r.marks.onMessage.Active() {
		return errInsideOnMessage
	}
	return r.checkCanLock()
}

// callOnMessage calls Options.OnMessage, which must be set.
func (r *Replica) callOnMessage(m Message) error {
	r.marks.inOnMessage.Store(true)
	defer r.marks.inOnMessage.Store(false)
	return r.opts.call(onMessageCode, func() error {
		r.marks.onMessage.Call(func() { r.opts.OnMessage(m) })
		return nil
	})
}
