package pipestream

import (
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/wake"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A controlStream moves frames between stream 0 and the ledger, on one goroutine for each direction.
type controlStream struct {
	engine   *engine
	requests *requests
	quic     *quic.Conn
	stream   *quic.Stream
	frames   *wire.ControlReader

	wake         wake.Signal   // tells the writer that the ledger has something for it
	peerFinished chan struct{} // is closed when a plain peer ends its side of the stream

	// The engine's mutex guards these.
	heard        bool          // a frame has come since the capabilities
	paddedAt     time.Time     // is when padding last came, or else when the connection began
	peerInterval time.Duration // is about the peer's Options.StatusInterval

	// meter is set once the connection has drained, and is waiting for its last bytes.
	meter atomic.Pointer[sendMeter]
}

func newControlStream(e *engine, qc *quic.Conn, stream *quic.Stream, frames *wire.ControlReader, r *requests) *controlStream {
	return &controlStream{
		engine:       e,
		requests:     r,
		quic:         qc,
		stream:       stream,
		frames:       frames,
		wake:         wake.NewSignal(),
		paddedAt:     e.began,
		peerFinished: make(chan struct{}),
	}
}

func (c *controlStream) start() {
	c.engine.tasks.Go(c.readLoop)
	c.engine.tasks.Go(c.writeLoop)
	c.engine.tasks.Go(c.refuseSecondStream)
}

func (c *controlStream) readLoop() {
	e := c.engine
	for {
		if timeout := e.opts.HeartbeatTimeout; timeout > 0 {
			_ = c.stream.SetReadDeadline(time.Now().Add(timeout)) // it never fails
		}
		frame, err := c.frames.Next()
		if err != nil {
			e.update(func() { c.readFailedLocked(err) })
			return
		}

		e.Lock()
		c.heard = true
		c.receiveLocked(frame)
		c.receiveBufferedLocked()
		e.FlushAndUnlock()
	}
}

func (c *controlStream) receiveLocked(frame wire.Frame) {
	switch frame := frame.(type) {
	case wire.Resume:
		c.requests.answerResumeLocked(frame)
	case wire.ClaimQuery:
		c.requests.answerQueryLocked(frame)
	case wire.Reply:
		c.requests.takeReplyLocked(frame)
	case wire.Skipped:
		c.engine.link.fillerReceived.Add(int64(frame.Length))
		c.notePaddingLocked()
		c.engine.ledger.Receive(frame)
	case wire.Checkpoint:
		c.countPing(frame)
		c.engine.ledger.Receive(frame)
	default:
		c.engine.ledger.Receive(frame)
	}
}

// countPing keeps the ID of a checkpoint, and its echo if it is to have one, from counting as traffic.
func (c *controlStream) countPing(frame wire.Checkpoint) {
	link := c.engine.link
	size := int64(len(frame.GetCheckpointId()))
	link.fillerReceived.Add(size)
	if frame.GetFlags()&wire.CheckpointEcho == 0 {
		link.fillerSent.Add(size)
	}
}

// notePaddingLocked learns the interval of a peer that writes only at one, and pads each write.
func (c *controlStream) notePaddingLocked() {
	now := c.engine.now()
	c.peerInterval = max(c.peerInterval, now.Sub(c.paddedAt))
	c.paddedAt = now
}

// writeDelayLocked returns how long a frame and its answer are known to wait until they are written.
func (c *controlStream) writeDelayLocked() time.Duration {
	return c.engine.opts.StatusInterval + c.peerInterval
}

// receiveBufferedLocked takes the statuses that have already arrived, so that a burst costs one flush.
func (c *controlStream) receiveBufferedLocked() {
	for {
		status, ok := c.frames.BufferedStatus()
		if !ok {
			return
		}
		c.engine.ledger.ReceiveStatus(status)
	}
}

// readFailedLocked tells the ledger why nothing more can be read.
func (c *controlStream) readFailedLocked(err error) {
	e := c.engine
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		e.ledger.Close(wire.Errorf(wire.IdleTimeout, "no status or heartbeat came for %v (Options.HeartbeatTimeout)", e.opts.HeartbeatTimeout))
	case err != io.EOF:
		e.ledger.Close(controlFault(err))
	case e.limits.Extension:
		// A peer with the extension ends the stream only when both ends are done.
		e.ledger.Close(errClosed)
	default:
		e.ledger.PeerFinished()
		close(c.peerFinished)
	}
}

// writeLoop sends whatever gathered during its last write in one go, so
// statuses are batched under load, and a lone one is not delayed.
//
// It also sends heartbeats, since QUIC's own keep-alive does not show on
// stream 0, and a peer may close after three silent intervals there.
func (c *controlStream) writeLoop() {
	e := c.engine
	heartbeat := time.NewTimer(e.opts.Heartbeat)
	defer heartbeat.Stop()

	// With a StatusInterval, only the ticker starts a write.
	woken := c.wake
	var ticks <-chan time.Time
	if e.opts.StatusInterval > 0 {
		ticker := time.NewTicker(e.opts.StatusInterval)
		defer ticker.Stop()
		ticks = ticker.C
		woken = nil
	}

	stopped := c.stream.Context().Done()
	closed := e.ctx.Done()
	var batch []byte
	for {
		select {
		case <-woken:
		case <-ticks:
		case <-heartbeat.C:
			e.update(e.ledger.Heartbeat)
			continue
		case <-stopped:
			e.fail(controlFault(context.Cause(c.stream.Context())))
			return
		case <-closed:
			return
		}

		e.mu.Lock()
		batch = e.ledger.TakeOutput(batch)
		drained := e.ledger.Drained()
		e.mu.Unlock()
		if ticks != nil {
			unpadded := len(batch)
			batch = wire.Pad(batch, e.opts.StatusPadding, e.limits.Extension)
			e.link.fillerSent.Add(int64(len(batch) - unpadded))
		}

		if _, err := c.stream.Write(batch); err != nil {
			e.fail(controlFault(err))
			return
		}
		if drained {
			c.closeGracefully()
			return
		}
		heartbeat.Reset(e.opts.Heartbeat)
	}
}

func (c *controlStream) refuseSecondStream() {
	if _, err := c.quic.AcceptStream(c.engine.ctx); err == nil {
		c.engine.fail(wire.Errorf(wire.EntityInvalid, "the only bidirectional stream is stream 0"))
	}
}
