package lazilyrtc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"

	"github.com/pion/logging"
	"github.com/pion/webrtc/v4"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/lazily"
)

const (
	// pieceBytes is a message that every implementation takes, and maxMessageBytes the largest that we do.
	pieceBytes      = 16 << 10
	maxMessageBytes = 256 << 10
	// maxBuffered is how much may wait to be sent and acknowledged, before a write does.
	maxBuffered = 512 << 10
)

// A channel is a data channel as a stream of bytes, with a peer connection of its own.
//
// It is detached from pion's callbacks. So what arrives waits in SCTP's window until it is
// read, from the first message on, and a slow reader slows its peer.
type channel struct {
	pc      *webrtc.PeerConnection
	adopted atomic.Bool
	opened  chan struct{} // after which dc and raw are set
	dc      *webrtc.DataChannel
	raw     io.ReadWriteCloser
	drained chan struct{}
	ctx     context.Context // ends with the connection
	fail    context.CancelCauseFunc

	buffer, unread []byte
	readEnded      atomic.Bool
	closedByUs     atomic.Bool
}

func newChannel(opts *Options) (*channel, error) {
	settings := webrtc.SettingEngine{LoggerFactory: &logging.DefaultLoggerFactory{Writer: io.Discard}}
	settings.SetICETimeouts(opts.Timeout/2, opts.Timeout/2, opts.Timeout/15)
	settings.SetSCTPMaxMessageSize(maxMessageBytes)
	if opts.Configure != nil {
		opts.Configure(&settings)
	}
	settings.DetachDataChannels()
	pc, err := webrtc.NewAPI(webrtc.WithSettingEngine(settings)).NewPeerConnection(opts.Configuration)
	if err != nil {
		return nil, fmt.Errorf("lazilyrtc: %w", err)
	}
	c := &channel{pc: pc, opened: make(chan struct{}), drained: make(chan struct{}, 1)}
	c.ctx, c.fail = context.WithCancelCause(context.Background())
	pc.OnDataChannel(c.adopt)
	pc.OnConnectionStateChange(func(state webrtc.PeerConnectionState) {
		switch state {
		case webrtc.PeerConnectionStateFailed:
			c.fail(fmt.Errorf("%w: the WebRTC connection has failed (lazilyrtc.Options.Timeout)", lazily.ErrSilent))
			_ = pc.Close() // which ends a read
		case webrtc.PeerConnectionStateClosed:
			c.fail(io.EOF)
		}
	})
	return c, nil
}

// adopt takes the first data channel that is reliable and ordered, whatever its label.
func (c *channel) adopt(dc *webrtc.DataChannel) {
	if !dc.Ordered() || dc.MaxRetransmits() != nil || dc.MaxPacketLifeTime() != nil || c.adopted.Swap(true) {
		dc.OnOpen(func() { _ = dc.Close() })
		return
	}
	dc.SetBufferedAmountLowThreshold(maxBuffered / 2)
	dc.OnBufferedAmountLow(func() {
		select {
		case c.drained <- struct{}{}:
		default:
		}
	})
	dc.OnOpen(func() {
		raw, err := dc.Detach()
		if err != nil {
			c.fail(err)
			return
		}
		c.dc, c.raw = dc, raw
		close(c.opened)
	})
}

func (c *channel) Read(p []byte) (int, error) {
	n, _, err := c.readPart(p)
	return n, err
}

func (c *channel) readPart(p []byte) (n int, end bool, err error) {
	for len(c.unread) == 0 {
		if len(c.buffer) > 0 {
			if n, err = c.raw.Read(c.buffer); err == nil {
				c.unread = c.buffer[:n]
				break
			} else if !errors.Is(err, io.ErrShortBuffer) {
				c.readEnded.Store(true)
				return 0, false, c.explain(io.EOF)
			}
		}
		if len(c.buffer) >= maxMessageBytes {
			return 0, false, fmt.Errorf("%w: a message of the channel is above %d bytes", lazily.ErrFrameTooLarge, maxMessageBytes)
		}
		c.buffer = make([]byte, max(pieceBytes, 4*len(c.buffer))) // the message is still there
	}
	n = copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, len(c.unread) == 0, nil
}

// explain is for an error of SCTP, which says no more than that the channel has ended.
func (c *channel) explain(ended error) error {
	if cause := context.Cause(c.ctx); errors.Is(cause, lazily.ErrSilent) {
		return cause
	}
	return ended
}

func (c *channel) Write(p []byte) (written int, _ error) {
	for piece := range slices.Chunk(p, pieceBytes) {
		if err := c.send(piece); err != nil {
			return written, err
		}
		written += len(piece)
	}
	return written, nil
}

func (c *channel) send(message []byte) error {
	for c.dc.BufferedAmount() > maxBuffered {
		select {
		case <-c.drained:
		case <-c.ctx.Done():
			return c.explain(io.ErrClosedPipe)
		}
	}
	if _, err := c.raw.Write(message); err != nil {
		return c.explain(io.ErrClosedPipe)
	}
	return nil
}

// Unacknowledged implements graceful.Backlogger. SCTP's buffer is in this process, so Close discards it.
func (c *channel) Unacknowledged() (n int, ok bool) {
	n = int(c.dc.BufferedAmount())
	// A channel has no half-open state: once the peer has closed, no acknowledgement need come.
	ended := c.readEnded.Load() || c.ctx.Err() != nil
	if ended && n <= graceful.SmallBacklog && c.closedByUs.Load() {
		return 0, false // the peer has answered our reset, which it takes only after all the data
	}
	return n, !ended
}

// CloseWrite resets the stream, which SCTP does after all that was written.
func (c *channel) CloseWrite() error {
	c.closedByUs.Store(true)
	return c.raw.Close()
}

func (c *channel) Close() error {
	c.fail(net.ErrClosed)
	return c.pc.GracefulClose()
}
