package gs1

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/stall"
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

// Dial connects to a TCP address, with TLS if opts has a TLSConfig.
func Dial(ctx context.Context, addr string, opts *Options) (Conn, error) {
	dial := new(net.Dialer).DialContext
	if opts != nil && opts.TLSConfig != nil {
		dialer := &tls.Dialer{Config: opts.TLSConfig}
		dial = dialer.DialContext
	}

	socket, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return NewConn(socket, socket, opts), nil
}

// A streamConn is a Conn over byte streams.
type streamConn struct {
	// Read state.
	src    io.Reader
	in     *stall.Reader // lets a context interrupt a read of src
	reader *Reader       // of in, or nil without a src

	// Write state.
	dst    io.Writer
	out    stall.Writer // shows a watchdog that a large write to dst advances
	writer *Writer      // to out, or nil without a dst

	close func() error // runs closeStreams once
}

func newStreamConn(r io.Reader, w io.Writer, reading *ReaderOptions, writing *WriterOptions) Conn {
	c := &streamConn{
		src: r,
		in:  stall.NewReader(guard.Reader("the Conn's io.Reader", r)),
		dst: w,
		out: stall.Writer{Dst: guard.Writer("the Conn's io.Writer", w)},
	}
	if r != nil {
		c.reader = NewReader(c.in, reading)
	}
	if w != nil {
		c.writer = NewWriter(&c.out, writing)
	}
	c.close = sync.OnceValue(c.closeStreams)
	return c
}

func (c *streamConn) Traits() Traits {
	canSend := c.writer != nil
	canRecv := c.reader != nil
	return Traits{CanSend: canSend, CanRecv: canRecv, KeepAlive: canSend && canRecv}
}

func (c *streamConn) Send(ctx context.Context, frames ...Frame) error {
	if c.writer == nil {
		return errCannotSend
	}
	c.out.Ctx = ctx
	abort := func() { _ = c.close() }
	return stall.Abortable(ctx, abort, func() error {
		return c.writer.Write(frames...)
	})
}

func (c *streamConn) Recv(ctx context.Context) (Frame, error) {
	if c.reader == nil {
		return Frame{}, errCannotRecv
	}
	c.in.Ctx = ctx
	return c.reader.Read()
}

func (c *streamConn) Close() error { return c.close() }

func (c *streamConn) closeStreams() error {
	c.in.Interrupt()
	writeErr := closeStream(c.dst)
	readErr := closeStream(c.src)
	return cmp.Or(writeErr, readErr)
}

// closeStream closes stream if it is an [io.Closer].
func closeStream(stream any) error {
	closer, ok := stream.(io.Closer)
	if !ok {
		return nil
	}
	err := guard.Call("the Conn's io.Closer", closer.Close)
	if errors.Is(err, net.ErrClosed) || errors.Is(err, fs.ErrClosed) {
		return nil // a stream that is both reader and writer is closed twice
	}
	return err
}
