package pipestream

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// Closing a QUIC connection drops what is still on its way, so the end that has
// drained only ends its control stream. The peer closes when it reads that end,
// having read every status before it. These are the waits for a peer that does not.
const (
	lingerTime = 5 * time.Second
	// shortLinger is enough when the peer has ended its own stream and so will
	// not close, and only our last statuses have to arrive.
	shortLinger = 200 * time.Millisecond
)

func (c *Conn) linger() {
	wait, peerFinished := time.NewTimer(lingerTime), c.peerFinished
	defer wait.Stop()
	for {
		select {
		case <-peerFinished:
			peerFinished = nil
			if c.Stats().Sent.Open == 0 {
				wait.Reset(min(lingerTime, shortLinger+4*c.quic.ConnectionStats().SmoothedRTT))
			}
		case <-wait.C:
			c.fail(errClosed)
			return
		case <-c.ctx.Done():
			return
		}
	}
}

// Shutdown closes the connection gracefully. From now on neither end starts a
// new document, and those under way are finished; a [Tree] has to be sealed for
// that. If ctx is done first, or the connection fails, Shutdown closes it and
// returns a [*ShutdownError] that names what was cut off.
func (c *Conn) Shutdown(ctx context.Context) error {
	c.update(c.ledger.Drain)
	cause := c.ctx
	select {
	case <-c.done:
	case <-ctx.Done():
		cause = ctx
		c.closeNow()
	}
	if len(c.unconfirmed) == 0 {
		return nil
	}
	return &ShutdownError{Unconfirmed: c.unconfirmed, Err: context.Cause(cause)}
}

// Close closes the connection at once. Whatever is open fails, at both ends.
// Running handlers have their contexts cancelled, and are not waited for.
// Results that had arrived can still be read. Close may be called more than
// once, and always returns nil.
func (c *Conn) Close() error {
	c.closeNow()
	return nil
}

func (c *Conn) closeNow() {
	c.fail(errClosed)
	<-c.done
}

// A ShutdownError names the entities that a shutdown cut off.
type ShutdownError struct {
	Unconfirmed []Unconfirmed
	// Err is why the shutdown did not wait for them.
	Err error
}

// An Unconfirmed entity had no final status when its connection closed.
// It may or may not have been processed.
type Unconfirmed struct {
	ID ID
	// Received says that the peer sent it. Otherwise this end did.
	Received bool
	// Header is zero for an entity that was only announced.
	Header Header
}

func (e *ShutdownError) Error() string {
	const shown = 10
	var names []string
	for _, u := range e.Unconfirmed[:min(shown, len(e.Unconfirmed))] {
		if u.Received {
			names = append(names, "received "+u.ID.String())
		} else {
			names = append(names, "sent "+u.ID.String())
		}
	}
	if more := len(e.Unconfirmed) - shown; more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return fmt.Sprintf("pipestream: shut down with entities unconfirmed (%s): %v", strings.Join(names, ", "), e.Err)
}

func (e *ShutdownError) Unwrap() error { return e.Err }
