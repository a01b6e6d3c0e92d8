package pipestream

import "time"

// Closing a QUIC connection drops what is still on its way, so the end that has
// drained only ends its control stream. The peer closes when it reads that end,
// having read every status before it. These are the waits for a peer that does not.
const (
	lingerTime = 5 * time.Second
	// shortLinger is enough when the peer has ended its own stream and so will
	// not close, and only our last statuses have to arrive.
	shortLinger = 200 * time.Millisecond
)

// closeGracefully ends the stream of a connection that has drained, and then the connection.
func (c *controlStream) closeGracefully() {
	e := c.engine
	if err := c.stream.Close(); err != nil {
		e.fail(controlFault(err))
		return
	}

	linger := time.NewTimer(lingerTime)
	defer linger.Stop()
	peerFinished := c.peerFinished
	for {
		select {
		case <-peerFinished:
			peerFinished = nil
			if c.allConfirmed() {
				linger.Reset(min(lingerTime, shortLinger+4*c.quic.ConnectionStats().SmoothedRTT))
			}
		case <-linger.C:
			e.fail(errClosed)
			return
		case <-e.ctx.Done():
			return
		}
	}
}

// allConfirmed reports whether the peer has had its say on every entity of ours.
func (c *controlStream) allConfirmed() bool {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	return c.engine.ledger.Sent.Open() == 0
}
