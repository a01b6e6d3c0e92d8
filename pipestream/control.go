package pipestream

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

func (c *Conn) readControl() {
	for {
		if c.opts.HeartbeatTimeout > 0 {
			_ = c.control.SetReadDeadline(time.Now().Add(c.opts.HeartbeatTimeout)) // it never fails
		}
		f, err := c.frames.Next()
		c.lock()
		switch {
		case err == nil:
			c.receive(f)
			for s, ok := c.frames.BufferedStatus(); ok; s, ok = c.frames.BufferedStatus() {
				c.ledger.ReceiveStatus(s)
			}
		case errors.Is(err, os.ErrDeadlineExceeded):
			c.ledger.Close(wire.Errorf(wire.IdleTimeout, "no status or heartbeat came for %v (Options.HeartbeatTimeout)", c.opts.HeartbeatTimeout))
		case err != io.EOF:
			c.ledger.Close(controlFault(err))
		case c.limits.Extension: // it ends the stream only when both of us are done
			c.ledger.Close(errClosed)
		default:
			c.ledger.PeerFinished()
			close(c.peerFinished)
		}
		c.unlock()
		if err != nil {
			return
		}
	}
}

func (c *Conn) receive(f wire.Frame) {
	switch f := f.(type) {
	case wire.Resume:
		c.answerResume(f)
	case wire.ClaimQuery:
		c.answerQuery(f)
	case wire.Reply:
		c.takeReply(f)
	default:
		c.ledger.Receive(f)
	}
}

// writeControl sends whatever gathered during its last write in one go, so
// statuses are batched under load, and a lone one is not delayed.
//
// QUIC's own keep-alive does not show on stream 0, and a peer may close after
// three silent intervals there. Hence the heartbeats.
func (c *Conn) writeControl() {
	heartbeat := time.NewTimer(c.opts.Heartbeat)
	defer heartbeat.Stop()
	output, ticks := c.output, (<-chan time.Time)(nil)
	if c.opts.StatusInterval > 0 {
		ticker := time.NewTicker(c.opts.StatusInterval)
		defer ticker.Stop()
		output, ticks = nil, ticker.C
	}
	stopped, closed := c.control.Context().Done(), c.ctx.Done()
	var batch []byte
	for {
		select {
		case <-output:
		case <-ticks:
		case <-heartbeat.C:
			c.update(c.ledger.Heartbeat)
			continue
		case <-stopped:
			c.fail(controlFault(context.Cause(c.control.Context())))
			return
		case <-closed:
			return
		}
		c.mu.Lock()
		batch = c.ledger.TakeOutput(batch)
		drained := c.ledger.Drained()
		c.mu.Unlock()
		if ticks != nil {
			batch = wire.Pad(batch, c.opts.StatusPadding, c.limits.Extension)
		}

		_, err := c.control.Write(batch)
		if err == nil && drained {
			if err = c.control.Close(); err == nil {
				c.linger()
				return
			}
		}
		if err != nil {
			c.fail(controlFault(err))
			return
		}
		heartbeat.Reset(c.opts.Heartbeat)
	}
}

func (c *Conn) refuseSecondControl() {
	if _, err := c.quic.AcceptStream(c.ctx); err == nil {
		c.fail(wire.Errorf(wire.EntityInvalid, "the only bidirectional stream is stream 0"))
	}
}
