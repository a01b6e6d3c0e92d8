package lazily

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
)

// A Sink takes messages for a peer. It is the IpcSink of the specification.
type Sink interface {
	// Send blocks while the peer is not keeping up, or until ctx is done.
	Send(ctx context.Context, m Message) error
}

// A Source gives a peer's messages. It is the IpcSource of the specification.
type Source interface {
	// Recv waits for the next message. It returns io.EOF after the last.
	Recv(ctx context.Context) (Message, error)
}

const bufferSize = 16 << 10

// StreamOptions configure a [Reader] or [Writer]. Nil and the zero value give the defaults.
type StreamOptions struct {
	// Codec is the encoding of each message. The default is [JSON].
	Codec Codec
	// MaxFrameBytes is the largest encoded message. The default is 16 MiB.
	MaxFrameBytes int
}

func (o *StreamOptions) withDefaults() StreamOptions {
	opts := option.Copy(o)
	option.DefaultLength(&opts.MaxFrameBytes, defaultMaxFrame)
	return opts
}

func (o *StreamOptions) limit() frameLimit {
	return optionLimit(o.MaxFrameBytes, "StreamOptions.MaxFrameBytes")
}

func frameTooLarge(offset, size int64, limit frameLimit) *FrameError {
	reason := fmt.Sprintf("%d bytes is above the limit of %d (%s)", size, limit.bytes, limit.source)
	return &FrameError{Offset: offset, Reason: reason, class: limit.exceeded()}
}

// A Writer is a [Sink] that writes each message to a stream, after its length
// in 4 little-endian bytes. It is safe for concurrent use.
type Writer struct {
	dst         io.Writer
	opts        StreamOptions
	setDeadline func(time.Time) error

	turn   chan struct{} // a lock that can be waited for with a context
	offset int64
	err    error
}

// NewWriter returns a Writer that writes to w.
func NewWriter(w io.Writer, opts *StreamOptions) *Writer {
	sink := &Writer{dst: w, opts: opts.withDefaults(), turn: make(chan struct{}, 1)}
	if d, ok := w.(interface{ SetWriteDeadline(time.Time) error }); ok {
		sink.setDeadline = d.SetWriteDeadline
	}
	return sink
}

// Send writes m in one write. ctx can interrupt that write only if the stream
// has a SetWriteDeadline method, as sockets and pipes do.
//
// A message that is invalid or too large is not sent, and the Writer stays
// usable. A write that fails part way is permanent.
func (w *Writer) Send(ctx context.Context, m Message) (err error) {
	frame := bufpool.Get(bufferSize)
	defer frame.Release()
	if frame.B, err = w.opts.Codec.Append(frame.B[:framing.PrefixLen], m); err != nil {
		return err
	}
	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if w.err != nil {
		return w.err
	}
	size := len(frame.B) - framing.PrefixLen
	if size > w.opts.MaxFrameBytes {
		return frameTooLarge(w.offset, int64(size), w.opts.limit())
	}
	binary.LittleEndian.PutUint32(frame.B, uint32(size))

	var written int
	err = interruptible(ctx, w.setDeadline, func() (err error) {
		written, err = framing.Write(w.dst, frame.B)
		return err
	})
	if err != nil && written > 0 {
		w.err = &FrameError{Offset: w.offset, Reason: "only part of it was written: " + err.Error(), class: io.ErrUnexpectedEOF}
	}
	w.offset += int64(written)
	return err
}

// A Reader is a [Source] that reads what a [Writer] wrote. It buffers, so it
// may read past the message it returns. It is not safe for concurrent use.
type Reader struct {
	in          *framing.Reader
	codec       Codec
	limit       frameLimit
	setDeadline func(time.Time) error
}

// NewReader returns a Reader that reads from r.
func NewReader(r io.Reader, opts *StreamOptions) *Reader {
	o := opts.withDefaults()
	source := &Reader{in: framing.NewReader(r, bufferSize), codec: o.Codec, limit: o.limit()}
	if d, ok := r.(interface{ SetReadDeadline(time.Time) error }); ok {
		source.setDeadline = d.SetReadDeadline
	}
	return source
}

// Recv returns the next message, or io.EOF if the stream ends between messages.
// ctx can interrupt a read only if the stream has a SetReadDeadline method, as
// sockets and pipes do. An interrupted call loses nothing.
//
// After a [*DecodeError] the frame has been skipped and reading can go on.
// A [*FrameError] is permanent.
func (r *Reader) Recv(ctx context.Context) (Message, error) {
	var frame []byte
	if err := interruptible(ctx, r.setDeadline, func() (err error) {
		frame, err = r.frame()
		return err
	}); err != nil {
		return Message{}, err
	}
	return r.codec.Decode(frame)
}

// frame returns the next one's payload, which lasts until the next call.
func (r *Reader) frame() (frame []byte, _ error) {
	offset := r.in.Offset()
	size, err := r.in.PeekLen(binary.LittleEndian, r.limit.bytes)
	if err == nil && size == 0 {
		return nil, &FrameError{Offset: offset, Reason: "its length is 0", class: ErrInvalid}
	}
	if err == nil {
		frame, err = r.in.Next(binary.LittleEndian, size)
	}
	switch large, ok := errors.AsType[*framing.TooLargeError](err); {
	case ok && bytes.HasPrefix(r.in.Buffered(), []byte(`{"`)) && large.Len >= 'A'<<24:
		return nil, &FrameError{Offset: offset, Reason: "JSON comes in place of its length", class: ErrFrameTooLarge}
	case ok:
		return nil, frameTooLarge(offset, int64(large.Len), r.limit)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, &FrameError{Offset: offset, Reason: "the stream ends inside it", class: err}
	}
	return frame, err
}

// interruptible runs op, and ends its blocking with a deadline once ctx is done.
func interruptible(ctx context.Context, setDeadline func(time.Time) error, op func() error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if setDeadline == nil || ctx.Done() == nil {
		return op()
	}
	// A stream that refuses deadlines, such as a regular file, does not block.
	expired := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = setDeadline(time.Unix(1, 0))
		close(expired)
	})
	err := op()
	if stop() {
		return err
	}
	<-expired
	_ = setDeadline(time.Time{})
	if err != nil {
		return context.Cause(ctx)
	}
	return nil
}
