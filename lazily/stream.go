package lazily

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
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

// bufferSize is the room that a Reader or a Writer starts with.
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

// A Writer is a [Sink] that writes each message to a stream, after its length
// in 4 little-endian bytes. It is safe for concurrent use.
type Writer struct {
	codec       Codec
	limit       frameLimit
	setDeadline func(time.Time) error // This is nil if the stream has no deadlines.

	// mu is held for each write, and guards the fields below.
	mu     fifo.Mutex
	dst    io.Writer
	offset int64 // This counts the bytes that were written.
	err    error // This is set for good once a frame was cut short.
}

// NewWriter returns a Writer that writes to w.
func NewWriter(w io.Writer, opts *StreamOptions) *Writer {
	o := opts.withDefaults()
	sink := &Writer{codec: o.Codec, limit: o.limit(), mu: fifo.NewMutex(), dst: w}
	if d, ok := graceful.Find[writeDeadliner](w); ok {
		sink.setDeadline = d.SetWriteDeadline
	}
	return sink
}

// Send writes m in one write. ctx can interrupt that write only if the stream
// has a SetWriteDeadline method, as sockets and pipes do, or wraps such a
// stream in the way that [Server.ServeConn] describes.
//
// A message that is invalid or too large is not sent, and the Writer stays
// usable. A write that fails part way is permanent.
func (w *Writer) Send(ctx context.Context, m Message) error {
	frame := bufpool.Get(bufferSize)
	defer frame.Release()
	var err error
	frame.B, err = w.codec.Append(frame.B[:framing.PrefixLen], m)
	if err != nil {
		return err
	}
	setPrefix(frame.B)

	if err := w.mu.Lock(ctx); err != nil {
		return err
	}
	defer w.mu.Unlock()
	return w.writeLocked(ctx, frame.B)
}

// writeLocked writes one frame, unless that is too large or an earlier one was cut short.
func (w *Writer) writeLocked(ctx context.Context, frame []byte) error {
	if w.err != nil {
		return w.err
	}
	if size := len(frame) - framing.PrefixLen; size > w.limit.bytes {
		return w.limit.frameError(w.offset, int64(size))
	}

	var written int
	err := interruptible(ctx, w.setDeadline, func() (err error) {
		written, err = framing.Write(w.dst, frame)
		return err
	})
	if err != nil && written > 0 {
		w.err = &FrameError{
			Offset: w.offset,
			Reason: "only part of it was written: " + err.Error(),
			class:  io.ErrUnexpectedEOF,
		}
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
	setDeadline func(time.Time) error // This is nil if the stream has no deadlines.

	// Only a link sets these.
	joinedLimit frameLimit // This is the limit of a message in parts, if the peer may send those.
	keep        func() int // Unless this is nil, a frame is cut to the size that it gives.
}

// NewReader returns a Reader that reads from r.
func NewReader(r io.Reader, opts *StreamOptions) *Reader {
	o := opts.withDefaults()
	source := &Reader{in: framing.NewReader(r, bufferSize), codec: o.Codec, limit: o.limit()}
	if d, ok := graceful.Find[readDeadliner](r); ok {
		source.setDeadline = d.SetReadDeadline
	}
	return source
}

// Recv returns the next message, or io.EOF if the stream ends between messages.
// ctx can interrupt a read only if the stream has a SetReadDeadline method, as
// sockets and pipes do, or wraps such a stream in the way that [Server.ServeConn]
// describes. An interrupted call loses nothing.
//
// After a [*DecodeError] the frame has been skipped and reading can go on.
// A [*FrameError] is permanent.
func (r *Reader) Recv(ctx context.Context) (Message, error) {
	var frame []byte
	err := interruptible(ctx, r.setDeadline, func() (err error) {
		frame, err = r.readFrame()
		return err
	})
	if err != nil {
		return Message{}, err
	}
	return r.codec.Decode(frame)
}

// hasBuffered reports whether some of the next frame has arrived.
func (r *Reader) hasBuffered() bool { return len(r.in.Buffered()) > 0 }

// offset returns where the next frame starts in the stream.
func (r *Reader) offset() int64 { return r.in.Offset() }

// readFrame returns the payload of the next frame, which lasts until the next call.
func (r *Reader) readFrame() ([]byte, error) {
	offset := r.in.Offset()
	size, err := r.in.PeekLen(binary.LittleEndian, r.limit.bytes)
	if err != nil {
		return nil, r.explain(offset, err)
	}
	if size == 0 {
		return nil, &FrameError{Offset: offset, Reason: "its length is 0", class: ErrInvalid}
	}

	frame, err := r.readPayload(size)
	if err != nil {
		return nil, r.explain(offset, err)
	}
	return frame, nil
}

// readPayload consumes a frame of a known size, and returns as much of its payload as is kept.
func (r *Reader) readPayload(size int) ([]byte, error) {
	kept := size
	if r.keep != nil {
		kept = min(size, r.keep())
	}
	if kept == size {
		return r.in.Next(binary.LittleEndian, size)
	}

	start, err := r.in.Peek(framing.PrefixLen + kept)
	if err != nil {
		return nil, framing.NoEOF(err)
	}
	payload := bytes.Clone(start[framing.PrefixLen:])
	err = r.in.Skip(framing.PrefixLen + size)
	return payload, framing.NoEOF(err)
}

// explain turns a fault of the frame at offset into a *FrameError. It leaves any other error as it is.
func (r *Reader) explain(offset int64, err error) error {
	if large, ok := errors.AsType[*framing.TooLargeError](err); ok {
		// The last byte of the length is its highest, and in a JSON key that byte is a letter.
		isBareJSON := bytes.HasPrefix(r.in.Buffered(), []byte(`{"`)) && large.Len>>24 >= 'A'
		if isBareJSON {
			return &FrameError{Offset: offset, Reason: "JSON comes in place of its length", class: ErrFrameTooLarge}
		}
		// A length that parts could not carry either is how a Server says that a message is too large.
		if r.joinedLimit.bytes > 0 && int64(large.Len) > int64(r.joinedLimit.bytes) {
			return r.joinedLimit.frameError(offset, int64(large.Len))
		}
		return r.limit.frameError(offset, int64(large.Len))
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return &FrameError{Offset: offset, Reason: "the stream ends inside it", class: err}
	}
	return err
}

// longAgo is a deadline that has passed, and so ends a read or write at once.
var longAgo = time.Unix(1, 0)

// interruptible runs op, and ends its blocking with a deadline once ctx is done.
// setDeadline may be nil.
func interruptible(ctx context.Context, setDeadline func(time.Time) error, op func() error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if setDeadline == nil || ctx.Done() == nil {
		return op()
	}

	deadlineSet := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(deadlineSet)
		// A stream that refuses deadlines, such as a regular file, does not block.
		// One that panics gets the chance to do so again below, on the caller's goroutine.
		_ = guard.Call("the stream", func() error { return setDeadline(longAgo) })
	})
	err := op()
	if inTime := stop(); inTime {
		return err
	}

	// The deadline is cleared for the next call.
	<-deadlineSet
	_ = setDeadline(time.Time{})
	if err != nil {
		return context.Cause(ctx)
	}
	return nil
}
