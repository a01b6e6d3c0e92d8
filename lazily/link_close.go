package lazily

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/triwire/triwire/internal/graceful"
)

// close ends the link at once, and waits for its connection to close and its goroutines to
// return. It may be called more than once, but not from one of those goroutines.
func (l *link) close() {
	l.fail(ErrClosed)
	<-l.connClosed
	l.goroutines.Wait()
}

// closeConn runs on a goroutine of its own when the link ends.
func (l *link) closeConn() {
	defer close(l.connClosed)
	_ = l.opts.call(connectionCode, func() error {
		l.explainClose(context.Cause(l.ctx))
		return closeAtOnce(l.conn)
	})
}

// explainClose tells a transport that can pass it on why the link ends.
func (l *link) explainClose(cause error) {
	if transport, ok := graceful.Find[closeExplainer](l.conn); ok {
		transport.ExplainClose(cause)
	}
}

// hangUp is drain for a peer that is owed no more than a goodbye.
func (l *link) hangUp(cause error) {
	_ = l.drain(cause, graceful.Linger)
}

// drain ends the link with cause, once the peer has all that was written or nothing
// has moved for patience. It returns why the peer may lack something. Meanwhile
// the link has to be read, and readEnded told of the end of that.
func (l *link) drain(cause error, patience time.Duration) error {
	defer l.fail(cause)
	l.draining.Store(true)

	// A write that is under way comes first.
	l.writeWatchdog.SetTimeout(patience)
	if err := l.writeMu.Lock(l.ctx); err == nil {
		defer l.writeMu.Unlock()
	}

	if l.ctx.Err() == nil {
		l.explainClose(cause)
	}
	err := l.awaitDelivery(patience)
	if err == nil {
		return nil
	}
	if failure := context.Cause(l.ctx); errors.Is(failure, ErrSilent) {
		return failure
	}
	if err == graceful.ErrStalled {
		return l.silenceError("read")
	}
	return fmt.Errorf("lazily: %w", err)
}

// awaitDelivery ends the output, and waits until the peer has it. Its errors are those of
// package graceful. l.writeMu must be held, unless the link has ended.
func (l *link) awaitDelivery(patience time.Duration) error {
	if l.brokeOff.Load() {
		return graceful.ErrBroken
	}
	if l.ctx.Err() != nil {
		return graceful.ErrLeft
	}

	closing := graceful.Closing{
		Conn:     l.conn,
		Traffic:  &l.traffic,
		Input:    l.input,
		Patience: patience,
	}
	return closing.Drain(context.Background()) // The end of the link ends its input, and so the wait.
}

// hungUp reports whether err only says that the peer has gone.
func hungUp(err error) bool {
	_, saidWhy := errors.AsType[hangUpError](err)
	return err == io.EOF || saidWhy ||
		errors.Is(err, io.ErrClosedPipe) ||
		errors.Is(err, errReset) ||
		errors.Is(err, errBrokenPipe)
}
