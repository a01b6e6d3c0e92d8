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

	"github.com/triwire/triwire/internal/stall"
)

// A Conn carries frames as they are. A [Session] adds the protocol's rules.
//
// One goroutine may send while another receives, and any may close.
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

// halfCloser returns the means to end the sending side alone, if conn is a socket.
//
// Closing a socket that has unread input resets it, and the peer may lose what
// was sent last. So an end that leaves shuts its side, and reads on until the peer closes.
func halfCloser(conn Conn) (closeWrite func() error, ok bool) {
	if c, ok := conn.(*streamConn); ok && c.reader != nil {
		if socket, ok := c.out.Dst.(interface{ CloseWrite() error }); ok {
			return socket.CloseWrite, true
		}
	}
	return nil, false
}
