package lazily

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
)

// linger is the patience for a peer that is owed no more than a goodbye.
const linger = graceful.Linger

// A link is one connection of a Server or a Replica. One goroutine reads it, and any may write.
type link struct {
	conn      io.ReadWriteCloser
	opts      *Options
	in        *Reader
	sendLimit frameLimit

	// The end of ctx closes conn, which ends every read and write. Its cause says why.
	ctx                         context.Context
	fail                        context.CancelCauseFunc
	closed                      chan struct{}
	readWatchdog, writeWatchdog *stall.Watchdog

	// writeMu is held for each write, and guards the fields below it.
	writeMu fifoMutex
	direct  *directWriter // This is nil unless conn is a bare socket. The pointer never changes.
	unsent  []byte        // This is the rest of a frame that tryWrite began.

	// For the close.
	traffic   graceful.Traffic
	input     context.Context // ends when the reading does, or the link
	endInput  context.CancelCauseFunc
	hangingUp atomic.Bool
	brokeOff  atomic.Bool // a write failed in the middle of a transfer
}

func newLink(ctx context.Context, conn io.ReadWriteCloser, opts *Options) *link {
	l := &link{conn: conn, opts: opts, closed: make(chan struct{}), writeMu: newFIFOMutex(), direct: newDirectWriter(conn)}
	ctx, l.fail = context.WithCancelCause(ctx)
	ctx, l.readWatchdog = stall.Watch(ctx, opts.Timeout, stalled("sent", opts))
	l.ctx, l.writeWatchdog = stall.WatchWrites(ctx, conn, opts.Timeout, stalled("read", opts))
	l.input, l.endInput = context.WithCancelCause(l.ctx)
	l.in = NewReader(l, nil)
	l.setLimit(optionLimit(opts.MaxFrameBytes, "Options.MaxFrameBytes"))
	socket := io.Closer(conn)
	if secure, ok := conn.(*tls.Conn); ok {
		socket = secure.NetConn() // whose Close does not wait for the peer
	}
	if tcp, ok := socket.(*net.TCPConn); ok {
		keepAlive(tcp, opts.Timeout)
	}
	context.AfterFunc(l.ctx, func() {
		_ = socket.Close()
		close(l.closed)
	})
	return l
}

func stalled(verb string, opts *Options) error {
	return fmt.Errorf("%w: it has %s nothing for %v (Options.Timeout)", ErrSilent, verb, opts.Timeout)
}

func (l *link) setLimit(limit frameLimit) {
	l.in.limit = limit
	l.sendLimit = limit
	// A transport of whole messages has to know, since it reads one before it gives its length.
	if messages, ok := l.conn.(interface{ LimitFrames(int) (sendable int) }); ok {
		if sendable := messages.LimitFrames(limit.bytes); sendable < limit.bytes {
			l.sendLimit = transportLimit(sendable)
		}
	}
}

// close is for when nothing reads or writes any more.
func (l *link) close() {
	l.fail(ErrClosed)
	<-l.closed
}

// hangUp is drain for a peer that is owed no more than a goodbye.
func (l *link) hangUp(cause error) {
	_ = l.drain(cause, linger)
}

// drain ends the link with cause, once the peer has all that was written or nothing
// has moved for patience. It returns why the peer may lack something. Meanwhile
// the link has to be read, and readEnded told of the end of that.
func (l *link) drain(cause error, patience time.Duration) error {
	defer l.fail(cause)
	l.hangingUp.Store(true)

	// A write that is under way comes first.
	l.writeWatchdog.SetTimeout(patience)
	if err := l.writeMu.lock(l.ctx); err == nil {
		defer l.writeMu.unlock()
	}

	var err error
	switch {
	case l.brokeOff.Load():
		err = graceful.ErrBroken
	case l.ctx.Err() != nil:
		err = graceful.ErrLeft
	default:
		closing := graceful.Closing{Conn: l.conn, Traffic: &l.traffic, Input: l.input, Patience: patience}
		err = closing.Drain(context.Background()) // the end of the link ends its input
	}

	failure := context.Cause(l.ctx)
	switch {
	case err == nil:
		return nil
	case errors.Is(failure, ErrSilent):
		return failure
	case err == graceful.ErrStalled:
		return stalled("read", l.opts)
	}
	return fmt.Errorf("lazily: %w", err)
}

// readEnded is for the reader to say why it has stopped. Any end but io.EOF fails
// the link, unless a drain is under way, which needs the connection to see what was lost.
func (l *link) readEnded(err error) {
	l.endInput(err)
	if err != io.EOF && !l.hangingUp.Load() {
		l.fail(err)
	}
}

// explain replaces the error of a read or write with the reason why the link was closed.
func (l *link) explain(err error) error {
	if err == nil {
		return nil
	}
	return cmp.Or(context.Cause(l.ctx), err)
}

// Read starts the watchdog with a frame's first bytes, and keeps it quiet while more come.
func (l *link) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil { // a transport of messages reports progress so
		if n, err = l.conn.Read(p); err == nil {
			l.readWatchdog.Start()
			l.traffic.Heard()
		}
	}
	return n, err
}

// frame returns the next one, which lasts until the next call. If it is due, silence is a fault.
func (l *link) frame(due bool) ([]byte, error) {
	if due || l.opts.Heartbeat || len(l.in.in.Buffered()) > 0 {
		l.readWatchdog.Start()
	}
	defer l.readWatchdog.Stop()
	frame, err := l.in.frame()
	return frame, l.explain(err)
}

// recv skips the kinds of message that we do not support.
func (l *link) recv(due bool, maxItems int) (Message, error) {
	for {
		frame, err := l.frame(due)
		if err != nil {
			return Message{}, err
		}
		if m, err := l.opts.Codec.decode(frame, maxItems); !errors.Is(err, ErrUnsupportedKind) {
			return m, err
		}
	}
}

func encodeFrame(c Codec, m Message) ([]byte, error) {
	frame, err := c.Append(make([]byte, framing.PrefixLen, 256), m)
	return setPrefix(frame), err
}

func setPrefix(frame []byte) []byte {
	binary.LittleEndian.PutUint32(frame, uint32(min(len(frame)-framing.PrefixLen, framing.MaxLen)))
	return frame
}

// watch starts what notices a dead peer, until the link ends.
func (l *link) watch(group *sync.WaitGroup) {
	if pinger, ok := l.conn.(interface {
		KeepAlive(context.Context, time.Duration) (alive bool)
	}); ok {
		group.Go(func() {
			if !pinger.KeepAlive(l.ctx, l.opts.Timeout) {
				l.fail(stalled("answered", l.opts))
			}
		})
	}
	if l.opts.Heartbeat {
		group.Go(l.beat)
	}
}

// beat sends an OutboxAck that acknowledges nothing, and so harms no peer that can decode it.
func (l *link) beat() {
	tick := time.NewTicker(max(l.opts.Timeout/3, time.Millisecond))
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			_ = l.send(l.ctx, Message{OutboxAck: &OutboxAck{}}) // the reader meets the same fault
		case <-l.ctx.Done():
			return
		}
	}
}
