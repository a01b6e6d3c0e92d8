package pipestream

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// heartbeatInterval is the draft's KEEPALIVE_TIMEOUT. QUIC's own keep-alive
// does not show on stream 0, and a peer may close after three silent intervals there.
const heartbeatInterval = 30 * time.Second

func (c *Conn) readControl() {
	for {
		f, err := c.frames.Next()
		c.lock()
		for err == nil {
			if c.ledger.Receive(f); !c.frames.StatusReady() {
				break
			}
			f, err = c.frames.Next()
		}
		switch {
		case err == nil:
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

// writeControl sends whatever gathered during its last write in one go, so
// statuses are batched under load, and a lone one is not delayed.
func (c *Conn) writeControl() {
	heartbeat := time.NewTimer(heartbeatInterval)
	defer heartbeat.Stop()
	var batch []byte
	for {
		select {
		case <-c.output:
		case <-heartbeat.C:
			c.update(c.ledger.Heartbeat)
			continue
		case <-c.control.Context().Done():
			c.fail(controlFault(context.Cause(c.control.Context())))
			return
		case <-c.ctx.Done():
			return
		}
		c.mu.Lock()
		batch = c.ledger.TakeOutput(batch)
		drained := c.ledger.Drained()
		c.mu.Unlock()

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
		heartbeat.Reset(heartbeatInterval)
	}
}

func (c *Conn) refuseSecondControl() {
	if _, err := c.quic.AcceptStream(c.ctx); err == nil {
		c.fail(wire.Errorf(wire.EntityInvalid, "the only bidirectional stream is stream 0"))
	}
}

// controlFault explains an error of the control stream.
func controlFault(err error) *wire.Error {
	if reset, ok := errors.AsType[*quic.StreamError](err); ok {
		return wire.Errorf(wire.ControlReset, "the control stream was reset with %v", peerCode(reset.ErrorCode))
	}
	return transportFault(err)
}
