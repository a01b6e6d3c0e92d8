package lazily

import (
	"context"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/stall"
)

// heartbeatsPerTimeout is how many heartbeats are sent in the time after which silence is a fault.
const heartbeatsPerTimeout = 3

// A link is one connection of a Server or a Replica. One goroutine reads it, and any may write.
type link struct {
	conn     io.ReadWriteCloser
	opts     *Options
	isServer bool // This is set before the handshake, at a Server's end.

	// The end of ctx closes conn, which ends every read and write. Its cause says why.
	ctx        context.Context
	fail       context.CancelCauseFunc
	connClosed chan struct{}
	goroutines sync.WaitGroup // close waits for these.

	// The goroutine that reads owns these.
	in           *Reader
	readWatchdog *stall.Watchdog
	// idle is how long the link has waited, in all, for messages that were due and had not begun.
	idle      time.Duration
	idleSince time.Time // This is zero unless such a wait is under way.
	// intercept, if set, is offered the bytes of each message before they are decoded.
	intercept func(frame []byte) (handled bool, err error)
	allowance func() int // This is nil unless trimMessages was called.
	trimmed   bool       // The last message was longer than its allowance, and only its start was kept.

	// allowed is the allowance of the message that is arriving, or 0 until that is known.
	// It is atomic since a wrapper may read the transport on a goroutine of its own.
	allowed atomic.Int64
	reads   atomic.Int64 // This counts the reads of conn that brought something.

	// These are for writing. The limits do not change after the handshake.
	sendLimit     frameLimit // This is the limit of a message, be it whole or in parts.
	splitAbove    int        // A larger message goes in parts. This is 0 if the peer takes none.
	writeWatchdog *stall.Watchdog

	// writeMu is held for each write, and guards the fields below it.
	writeMu fifo.Mutex
	direct  *directWriter // This is nil unless conn is a bare socket. The pointer never changes.
	unsent  []byte        // This is the rest of a frame that tryWrite began.

	// These are for drain, and are safe for concurrent use.
	traffic  graceful.Traffic
	input    context.Context // This ends when the reading does, or the link.
	endInput context.CancelCauseFunc
	draining atomic.Bool
	brokeOff atomic.Bool // A write failed in the middle of a transfer.
}

// newLink returns a link that owns conn, and that ends with ctx. It calls no method of
// conn. The caller has to configure the link before it is used, and to close it.
func newLink(ctx context.Context, conn io.ReadWriteCloser, opts *Options) *link {
	l := &link{
		conn:       conn,
		opts:       opts,
		connClosed: make(chan struct{}),
		writeMu:    fifo.NewMutex(),
		direct:     newDirectWriter(conn),
	}
	ctx, l.fail = context.WithCancelCause(ctx)
	ctx, l.readWatchdog = stall.Watch(ctx, opts.Timeout, l.silenceError("sent"))
	l.ctx, l.writeWatchdog = stall.WatchWrites(ctx, conn, opts.Timeout, l.silenceError("read"))
	l.input, l.endInput = context.WithCancelCause(l.ctx)
	l.in = NewReader(l, nil)
	context.AfterFunc(l.ctx, l.closeConn)
	return l
}

// configure tells the connection what the options ask of it.
func (l *link) configure() {
	l.setLimit(l.opts.frameLimit())
	if tcp, ok := graceful.Find[*net.TCPConn](l.conn); ok {
		keepAlive(tcp, l.opts.Timeout)
	}
}

// silenceError says that the peer has not done what verb names for Options.Timeout.
func (l *link) silenceError(verb string) error {
	return fmt.Errorf("%w: it has %s nothing for %v (Options.Timeout)", ErrSilent, verb, l.opts.Timeout)
}

// setLimit sets the size of the largest frame, each way.
func (l *link) setLimit(limit frameLimit) {
	l.in.limit = limit
	l.sendLimit = limit

	transport, ok := graceful.Find[frameLimiter](l.conn)
	if !ok {
		return
	}
	if sendable := transport.LimitFrames(limit.bytes); sendable < limit.bytes {
		l.sendLimit = transportLimit(sendable)
	}
}

// explain replaces the error of a read or write with the reason why the link has ended, if it has.
func (l *link) explain(err error) error {
	if err != nil && l.ctx.Err() != nil {
		return context.Cause(l.ctx)
	}
	return err
}

// spawn runs f on a goroutine that close waits for. The channel gets the result of f.
// If f panics or ends its goroutine, the link fails.
func (l *link) spawn(f func() error) <-chan error {
	result := make(chan error, 1)
	l.goroutines.Go(func() {
		crashed := func(crash *guard.PanicError) {
			err := l.opts.reportCrash(crash)
			l.fail(err)
			result <- err
		}
		guard.Run(connectionCode, func() { result <- f() }, crashed)
	})
	return result
}

// watchPeer starts the goroutines that notice a dead peer. They run until the link ends.
func (l *link) watchPeer() {
	if pinger, ok := graceful.Find[keepAliver](l.conn); ok {
		l.spawn(func() error {
			if alive := pinger.KeepAlive(l.ctx, l.opts.Timeout); !alive {
				l.fail(l.silenceError("answered"))
			}
			return nil
		})
	}
	if l.opts.Heartbeat {
		l.spawn(l.sendHeartbeats)
	}
}

// sendHeartbeats runs until the link ends. A heartbeat is an OutboxAck that acknowledges
// nothing, and so harms no peer that can decode it.
func (l *link) sendHeartbeats() error {
	interval := max(l.opts.Timeout/heartbeatsPerTimeout, time.Millisecond)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()

	for {
		select {
		case <-ticker.C:
			// If the connection is broken, the reader meets the same fault.
			_ = l.send(l.ctx, Message{OutboxAck: &OutboxAck{}})
		case <-l.ctx.Done():
			return nil
		}
	}
}
