package gs1

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
)

// A Conn carries frames as they are. A [Session] adds the protocol's rules.
//
// One goroutine may send while another receives, and any may close.
//
// A Conn that wraps another should have a method Unwrap() Conn, and a stream that
// wraps a socket a method Unwrap() net.Conn. Through these a [Session] or [Feed]
// that closes can wait until the peer has everything.
type Conn interface {
	// Send writes the frames in order. If ctx ends during the write, the
	// connection is of no more use, since half a frame may have gone out.
	Send(ctx context.Context, frames ...Frame) error
	// Recv returns the next frame, whose payload is valid until the next call,
	// or io.EOF at a clean end. If ctx ends first, nothing is lost and Recv may
	// be called again. Faults are as for [Reader.Read].
	Recv(ctx context.Context) (Frame, error)
	// Close ends the connection and unblocks its calls. It is idempotent.
	Close() error
	// Traits says what the transport can do.
	Traits() Traits
}

// Traits describe a transport. A call in a direction that it lacks fails with
// [errors.ErrUnsupported].
type Traits struct {
	CanSend, CanRecv bool
	// KeepAlive is set if pings should flow, and silence means that the peer is
	// gone. It is not for a file or a one-way pipe.
	KeepAlive bool
}

var (
	errCannotSend = fmt.Errorf("gs1: the transport only receives: %w", errors.ErrUnsupported)
	errCannotRecv = fmt.Errorf("gs1: the transport only sends: %w", errors.ErrUnsupported)
)

// NewConn returns a Conn over byte streams: a socket given twice, two pipes, or
// one pipe and nil. Closing it closes those that are an [io.Closer].
//
// A context can interrupt Recv on any reader, but Send only if closing w
// unblocks its Write.
func NewConn(r io.Reader, w io.Writer, opts *Options) Conn {
	o := opts.withDefaults()
	return newStreamConn(r, w, o.reader(), o.writer())
}

func newStreamConn(r io.Reader, w io.Writer, reading *ReaderOptions, writing *WriterOptions) Conn {
	c := &streamConn{in: stall.NewReader(r), out: stall.Writer{Dst: w}}
	if r != nil {
		c.reader = NewReader(c.in, reading)
	}
	if w != nil {
		c.writer = NewWriter(&c.out, writing)
	}
	c.close = sync.OnceValue(func() error {
		c.in.Interrupt()
		return cmp.Or(closeStream(w), closeStream(r))
	})
	return c
}

// Dial connects to a TCP address, with TLS if opts has a TLSConfig.
func Dial(ctx context.Context, addr string, opts *Options) (Conn, error) {
	dial := new(net.Dialer).DialContext
	if opts != nil && opts.TLSConfig != nil {
		dial = (&tls.Dialer{Config: opts.TLSConfig}).DialContext
	}
	socket, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return NewConn(socket, socket, opts), nil
}

type streamConn struct {
	in     *stall.Reader
	out    stall.Writer
	reader *Reader
	writer *Writer
	close  func() error
}

func (c *streamConn) Traits() Traits {
	return Traits{CanSend: c.writer != nil, CanRecv: c.reader != nil, KeepAlive: c.writer != nil && c.reader != nil}
}

func (c *streamConn) Send(ctx context.Context, frames ...Frame) error {
	if c.writer == nil {
		return errCannotSend
	}
	c.out.Ctx = ctx
	return stall.Abortable(ctx, func() { _ = c.close() }, func() error { return c.writer.Write(frames...) })
}

func (c *streamConn) Recv(ctx context.Context) (Frame, error) {
	if c.reader == nil {
		return Frame{}, errCannotRecv
	}
	c.in.Ctx = ctx
	return c.reader.Read()
}

func (c *streamConn) Close() error { return c.close() }

// closeStream lets a stream that is both reader and writer be closed twice.
func closeStream[T any](stream T) error {
	closer, ok := any(stream).(io.Closer)
	if !ok {
		return nil
	}
	if err := closer.Close(); !errors.Is(err, net.ErrClosed) && !errors.Is(err, fs.ErrClosed) {
		return err
	}
	return nil
}

// A connWrapper is a Conn that passes its frames to another.
type connWrapper interface {
	Unwrap() Conn
}

// innermost returns the Conn under all that wrap it.
func innermost(conn Conn) Conn {
	for {
		wrapper, ok := conn.(connWrapper)
		if !ok {
			return conn
		}
		conn = wrapper.Unwrap()
	}
}

// transportOf returns what has conn's optional methods for package graceful.
func transportOf(conn Conn) any {
	conn = innermost(conn)
	if stream, ok := conn.(*streamConn); ok {
		return stream.out.Dst
	}
	return conn
}

// isSocket reports whether conn is a two-way byte stream whose output can end alone.
func isSocket(conn Conn) bool {
	stream, ok := innermost(conn).(*streamConn)
	if !ok || stream.reader == nil {
		return false
	}
	_, ok = graceful.Find[graceful.HalfCloser](stream.out.Dst)
	return ok
}

// closeSoon closes conn without waiting long for its peer.
func closeSoon(conn Conn) error {
	return graceful.CloseSoon(conn, transportOf(conn))
}

// endOfInput returns the cause for a [graceful.Closing]'s Input, once reading has ended with err.
func endOfInput(err error) error {
	_, malformed := errors.AsType[*FrameError](err)
	if malformed || err == errPeerLeft || err == errCannotRecv {
		return io.EOF // the connection itself is sound
	}
	return err
}

// wireSize estimates the bytes that frames take on a connection.
func wireSize(frames []Frame) int {
	const usualHeader = 48
	size := len(frames) * usualHeader
	for i := range frames {
		size += len(frames[i].Payload)
	}
	return size
}
