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
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/stall"
)

// linger is how long an end that has said all it has waits for the other to hang up.
const linger = time.Second

// A link is one connection of a Server or a Replica. One goroutine reads it, and any may write.
type link struct {
	conn  io.ReadWriteCloser
	opts  *Options
	in    *Reader
	limit int // of a frame, each way

	// The end of ctx closes conn, which ends every read and write. Its cause says why.
	ctx              context.Context
	fail             context.CancelCauseFunc
	closed           chan struct{}
	reading, writing *stall.Watchdog
	turn             chan struct{}    // to write
	tryWrite         func([]byte) int // or nil
}

func newLink(ctx context.Context, conn io.ReadWriteCloser, opts *Options) *link {
	l := &link{conn: conn, opts: opts, closed: make(chan struct{}), turn: make(chan struct{}, 1), tryWrite: tryWriter(conn)}
	ctx, l.fail = context.WithCancelCause(ctx)
	ctx, l.reading = stall.Watch(ctx, opts.Timeout, stalled("sent", opts))
	l.ctx, l.writing = stall.Watch(ctx, opts.Timeout, stalled("read", opts))
	l.in = NewReader(l, nil)
	l.setLimit(opts.MaxFrameBytes, "Options.MaxFrameBytes")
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

func (l *link) setLimit(limit int, option string) {
	l.limit, l.in.opts.MaxFrameBytes, l.in.option = limit, limit, option
	// A transport of whole messages has to know, since it reads one before it gives its length.
	if messages, ok := l.conn.(interface{ LimitFrames(int) (sendable int) }); ok {
		l.limit = min(limit, messages.LimitFrames(limit))
	}
}

// close is for when nothing reads or writes any more.
func (l *link) close() {
	l.fail(ErrClosed)
	<-l.closed
}

// hangUp ends the link's output, so that what was written is not lost to a reset.
// The link fails when its reader sees the peer hang up too, or after linger.
func (l *link) hangUp(cause error) {
	defer time.AfterFunc(linger, func() { l.fail(cause) }).Stop()
	select {
	case l.turn <- struct{}{}:
		// It fails if the peer has gone, which the reader finds after what that had sent.
		if half, ok := l.conn.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite()
		} else {
			l.fail(cause)
		}
		<-l.turn
	case <-l.ctx.Done():
	}
	<-l.ctx.Done()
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
			l.reading.Start()
		}
	}
	return n, err
}

// frame returns the next one, which lasts until the next call. If it is due, silence is a fault.
func (l *link) frame(due bool) ([]byte, error) {
	if due || l.opts.Heartbeat || len(l.in.in.Buffered()) > 0 {
		l.reading.Start()
	}
	defer l.reading.Stop()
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

// write sends bytes that are already framed. If ctx ends part way, so does the link.
func (l *link) write(ctx context.Context, frames []byte) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case l.turn <- struct{}{}:
		return l.writeInTurn(ctx, frames)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// takeTurn does not wait for it.
func (l *link) takeTurn() bool {
	select {
	case l.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

// writeInTurn is write for a caller that has the turn, which it gives up.
func (l *link) writeInTurn(ctx context.Context, frames []byte) error {
	defer func() { <-l.turn }()
	if ctx != l.ctx {
		defer context.AfterFunc(ctx, func() { l.fail(context.Cause(ctx)) })()
	}
	l.writing.Start()
	defer l.writing.Stop()
	_, err := (&stall.Writer{Ctx: l.ctx, Dst: l.conn}).Write(frames)
	return l.explain(err)
}

// send leaves the link usable if m is invalid or too large.
func (l *link) send(ctx context.Context, m Message) error {
	frame, err := encodeFrame(l.opts.Codec, m)
	if err == nil {
		err = l.checkSize("message", frame)
	}
	if err != nil {
		return err
	}
	return l.write(ctx, frame)
}

func (l *link) checkSize(what string, frame []byte) error {
	if size := len(frame) - framing.PrefixLen; size > l.limit {
		option := l.in.option
		if l.limit < l.in.opts.MaxFrameBytes {
			option = "the transport's, for one message"
		}
		return fmt.Errorf("%w: the %s has %d bytes, above the limit of %d (%s)", ErrFrameTooLarge, what, size, l.limit, option)
	}
	return nil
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
