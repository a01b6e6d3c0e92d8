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

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/wake"
	"github.com/triwire/triwire/lazily"
)

const (
	// pieceBytes is the size of a message that every implementation takes.
	pieceBytes = 16 << 10
	// maxMessageBytes is the largest message that this package takes.
	maxMessageBytes = 256 << 10
	// maxBuffered is how much may be unacknowledged before a write waits.
	maxBuffered = 512 << 10
	// bufferGrowth is the factor by which the read buffer grows for a larger message.
	bufferGrowth = 4
	// keepAlivesPerTimeout is how many of ICE's keep-alives fit in Options.Timeout.
	keepAlivesPerTimeout = 15
)

// A channel is a data channel as a stream of bytes, with a peer connection of its own.
//
// The data channel is detached from pion's callbacks. So what arrives waits in SCTP's
// window until it is read, from the first message on, and a slow reader slows its peer.
type channel struct {
	pc   *webrtc.PeerConnection
	ctx  context.Context // ends with the connection
	fail context.CancelCauseFunc

	describing fifo.Mutex // held while a later offer is answered

	adopted atomic.Bool   // a data channel has been chosen
	opened  chan struct{} // closed once dc and raw are set
	dc      *webrtc.DataChannel
	raw     io.ReadWriteCloser

	// Read state.
	buffer    []byte
	unread    []byte // the rest of the current message, in buffer
	readEnded atomic.Bool

	// Write state.
	hasRoom    wake.Signal // signalled when the unacknowledged bytes fall to half of maxBuffered
	halfClosed atomic.Bool
	// flushOnClose is set for a Dialer's channel until somebody asks for its backlog. A wrapper
	// may hide that, and then its user cannot wait for what a socket's kernel would still send.
	flushOnClose atomic.Bool
}

// newChannel returns a channel whose peer connection has yet to be negotiated.
func newChannel(opts *Options) (*channel, error) {
	settings := webrtc.SettingEngine{LoggerFactory: &logging.DefaultLoggerFactory{Writer: io.Discard}}
	// A connection is first disconnected and then failed, so each step gets half of the time.
	settings.SetICETimeouts(opts.Timeout/2, opts.Timeout/2, opts.Timeout/keepAlivesPerTimeout)
	settings.SetSCTPMaxMessageSize(maxMessageBytes)
	if opts.Configure != nil {
		err := guard.Call("Options.Configure", func() error {
			opts.Configure(&settings)
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("lazilyrtc: %w", err)
		}
	}
	settings.DetachDataChannels()

	api := webrtc.NewAPI(webrtc.WithSettingEngine(settings))
	pc, err := api.NewPeerConnection(opts.Configuration)
	if err != nil {
		return nil, fmt.Errorf("lazilyrtc: %w", err)
	}

	c := &channel{pc: pc, describing: fifo.NewMutex(), opened: make(chan struct{}), hasRoom: wake.NewSignal()}
	c.ctx, c.fail = context.WithCancelCause(context.Background())
	pc.OnDataChannel(c.adopt)
	pc.OnConnectionStateChange(c.onStateChange)
	return c, nil
}

func (c *channel) onStateChange(state webrtc.PeerConnectionState) {
	switch state {
	case webrtc.PeerConnectionStateFailed:
		c.fail(fmt.Errorf("%w: the WebRTC connection has failed (lazilyrtc.Options.Timeout)", lazily.ErrSilent))
		_ = c.pc.Close() // nothing else ends a read
	case webrtc.PeerConnectionStateClosed:
		c.fail(io.EOF)
	}
}

// adopt takes the first data channel that is reliable and ordered, whatever its label, and closes any other.
func (c *channel) adopt(dc *webrtc.DataChannel) {
	reliable := dc.MaxRetransmits() == nil && dc.MaxPacketLifeTime() == nil
	chosen := false
	if reliable && dc.Ordered() {
		chosen = c.adopted.CompareAndSwap(false, true)
	}
	if !chosen {
		dc.OnOpen(func() { _ = dc.Close() })
		return
	}

	dc.SetBufferedAmountLowThreshold(maxBuffered / 2)
	dc.OnBufferedAmountLow(func() {
		c.hasRoom.Send()
	})
	dc.OnOpen(func() {
		raw, err := dc.Detach()
		if err != nil {
			c.fail(err)
			return
		}
		c.dc = dc
		c.raw = raw
		close(c.opened)
	})
}

func (c *channel) Read(p []byte) (int, error) {
	n, _, err := c.readPart(p)
	return n, err
}

// readPart reads on in the current message, or in the next one that is not empty.
// It reports whether that message has ended.
func (c *channel) readPart(p []byte) (n int, end bool, err error) {
	for len(c.unread) == 0 {
		if c.unread, err = c.readMessage(); err != nil {
			return 0, false, err
		}
	}
	n = copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, len(c.unread) == 0, nil
}

// readMessage returns the next message, which lasts until the next call.
func (c *channel) readMessage() ([]byte, error) {
	if c.buffer == nil {
		c.buffer = make([]byte, pieceBytes)
	}
	for {
		n, err := c.raw.Read(c.buffer)
		if err == nil {
			return c.buffer[:n], nil
		}
		if !errors.Is(err, io.ErrShortBuffer) {
			c.readEnded.Store(true)
			return nil, c.explain(io.EOF)
		}

		// SCTP keeps a message that did not fit, for another try.
		if len(c.buffer) >= maxMessageBytes {
			return nil, fmt.Errorf("%w: a message of the channel is above %d bytes", lazily.ErrFrameTooLarge, maxMessageBytes)
		}
		c.buffer = make([]byte, bufferGrowth*len(c.buffer))
	}
}

// explain returns ended, or the failure of the connection if there was one. An
// error of SCTP's own says no more than that the channel has ended.
func (c *channel) explain(ended error) error {
	if cause := context.Cause(c.ctx); errors.Is(cause, lazily.ErrSilent) {
		return cause
	}
	return ended
}

func (c *channel) Write(p []byte) (int, error) {
	written := 0
	for piece := range slices.Chunk(p, pieceBytes) {
		if err := c.send(piece); err != nil {
			return written, err
		}
		written += len(piece)
	}
	return written, nil
}

// send sends one message, once no more than maxBuffered is unacknowledged.
func (c *channel) send(message []byte) error {
	for c.dc.BufferedAmount() > maxBuffered {
		select {
		case <-c.hasRoom:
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
	c.flushOnClose.Store(false)
	n = int(c.dc.BufferedAmount())
	// A channel has no half-open state: once the peer has closed, no acknowledgement need come.
	ended := c.readEnded.Load() || c.ctx.Err() != nil
	if ended && n <= graceful.SmallBacklog && c.halfClosed.Load() {
		return 0, false // the peer has answered our reset, which it takes only after all the data
	}
	return n, !ended
}

// CloseWrite resets the stream, which SCTP does after all that was written.
func (c *channel) CloseWrite() error {
	c.halfClosed.Store(true)
	return c.raw.Close()
}

// flush waits until all that was written is acknowledged, for as long as bytes move.
func (c *channel) flush() {
	closing := graceful.Closing{Conn: backlogOnly{c}, Traffic: new(graceful.Traffic), Patience: graceful.Linger}
	_ = closing.Drain(c.ctx) // the connection is closed either way
}

// A backlogOnly shows a drain nothing of a channel but its backlog.
type backlogOnly struct{ graceful.Backlogger }

// Close ends the connection, and waits for pion's goroutines. But for flushOnClose, it does not wait for the peer.
func (c *channel) Close() error {
	if c.flushOnClose.Load() {
		c.flush()
	}
	c.fail(net.ErrClosed)
	return c.pc.GracefulClose()
}
