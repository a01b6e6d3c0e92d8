package wsock

import (
	"bytes"
	"context"
	"time"
)

const (
	// pingsPerTimeout is how many pings a peer has to miss to be taken for dead.
	pingsPerTimeout = 4

	// congestedBytes is the backlog from which a write may block for longer than
	// package websocket allows a control frame.
	congestedBytes = 128 << 10
)

// Heard counts as a sign of life, as every byte that arrives does.
func (c *Conn) Heard() {
	c.wire.received.Add(1)
}

// KeepAlive pings until ctx ends. It returns false once the peer has for timeout
// neither sent anything nor worked through a backlog, behind which a ping would wait.
// The peer is heard only while the connection is being read.
func (c *Conn) KeepAlive(ctx context.Context, timeout time.Duration) (alive bool) {
	ticker := time.NewTicker(max(timeout/pingsPerTimeout, time.Millisecond))
	defer ticker.Stop()

	var last activity
	for missed := 0; missed < pingsPerTimeout; {
		select {
		case <-ctx.Done():
			return true
		case <-ticker.C:
		}
		if c.wire.closeSent.Load() {
			continue // no ping can be sent, and whoever closes judges the peer
		}

		now := c.activity()
		if now.advancedFrom(last) {
			missed = 0
		} else {
			missed++
		}
		last = now

		if now.backlog < congestedBytes {
			c.ping()
		}
	}
	return false
}

// ping has a ping written after the current message, unless one is waiting already.
// Only the end of the connection limits that write. The wire counts the pong.
func (c *Conn) ping() {
	if !c.pingWaits.CompareAndSwap(false, true) {
		return
	}
	go func() {
		defer c.pingWaits.Store(false)
		if c.lockMessage(context.Background()) != nil {
			return
		}
		defer c.unlockMessage()
		_ = c.wire.writeControl(opPing, nil) // the next read or write meets the same fault
	}()
}

// An activity is a sample of the bytes that a connection has moved.
type activity struct {
	received     int64
	acknowledged int64
	backlog      int
	pingWaits    bool
}

func (c *Conn) activity() activity {
	backlog, _ := c.Unacknowledged()
	return activity{
		received:     c.Received(),
		acknowledged: c.wire.written.Load() - int64(backlog),
		backlog:      backlog,
		pingWaits:    c.pingWaits.Load(),
	}
}

// advancedFrom reports whether the peer has shown life since an earlier sample.
// Acknowledgements count only for a backlog, since the kernel of a frozen process acknowledges pings.
// Where the backlog is hidden, a ping that could not be written shows that there is one.
func (a activity) advancedFrom(earlier activity) bool {
	if a.received != earlier.received {
		return true
	}
	hadBacklog := earlier.pingWaits || a.pingWaits || a.backlog > 0 && earlier.backlog > 0
	return hadBacklog && a.acknowledged > earlier.acknowledged
}

// onPing reports whether package websocket is to answer. On a connection that may be
// congested the answer goes after the current message, with no time limit.
func (c *Conn) onPing(_ context.Context, payload []byte) bool {
	backlog, measured := c.Unacknowledged()
	isWriting := len(c.messageLock) > 0
	if measured && backlog < congestedBytes && !isWriting {
		return true
	}
	// Of several pings that wait, only the last needs an answer.
	if earlier := c.owedPong.Swap(new(bytes.Clone(payload))); earlier == nil {
		go c.writeOwedPong()
	}
	return false
}

func (c *Conn) writeOwedPong() {
	if c.lockMessage(context.Background()) != nil {
		return
	}
	defer c.unlockMessage()
	_ = c.wire.writeControl(opPong, *c.owedPong.Swap(nil)) // the next read or write meets the same fault
}
