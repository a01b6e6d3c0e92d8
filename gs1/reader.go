package gs1

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
)

const (
	defaultMaxPayload = 64 << 20
	defaultMaxHeader  = 64 << 10
	bufferSize        = 16 << 10
	// usualHeader is more than a header takes that has no unknown keys.
	usualHeader = 256
)

// ReaderOptions configure a [Reader]. Nil and the zero value give the defaults.
type ReaderOptions struct {
	// Format is the stream's format. The default is [Text].
	Format Format
	// MaxPayloadBytes is the largest payload accepted. The default is 64 MiB.
	MaxPayloadBytes int
	// MaxHeaderBytes is the longest GS1-T header line accepted, with its
	// newline. The default is 64 KiB.
	MaxHeaderBytes int
}

// A Reader reads frames from a stream. It buffers, so it may read past the
// frame it returns. It is not safe for concurrent use.
type Reader struct {
	in   *framing.Reader
	opts ReaderOptions
	err  error // the fault that ended the stream
	// unterminated is set if a payload ran to the very end of the stream.
	unterminated bool
}

// NewReader returns a Reader that reads from r.
func NewReader(r io.Reader, opts *ReaderOptions) *Reader {
	o := option.Copy(opts)
	option.DefaultLength(&o.MaxPayloadBytes, defaultMaxPayload)
	option.DefaultLength(&o.MaxHeaderBytes, defaultMaxHeader)
	return &Reader{in: framing.NewReader(r, bufferSize), opts: o}
}

// Read returns the next frame, or io.EOF if the stream ends between frames.
// The payload is valid until the next call; [Frame.Clone] keeps it.
//
// A text frame is returned as soon as the newline after its payload, or the
// end of the stream, has arrived.
//
// A fault in the stream is a [*FrameError]. After [ErrCRC] the frame has been
// skipped and reading can go on. Any other fault is permanent, because a
// payload may contain what looks like a header. An error of the underlying
// reader, such as a timeout, is returned as it is and loses nothing: the next
// call tries the same frame again.
func (r *Reader) Read() (Frame, error) {
	if r.err != nil {
		return Frame{}, r.err
	}
	var h header
	if err := r.read(&h); err != nil {
		return Frame{}, err
	}
	return h.Frame, nil
}

// All iterates over the remaining frames. It stops at the end of the stream,
// and after yielding any error but [ErrCRC].
func (r *Reader) All() iter.Seq2[Frame, error] {
	return func(yield func(Frame, error) bool) {
		for {
			f, err := r.Read()
			if err == io.EOF || !yield(f, err) || err != nil && !errors.Is(err, ErrCRC) {
				return
			}
		}
	}
}

// Offset returns the position in the stream where the next frame starts.
func (r *Reader) Offset() int64 { return r.in.Offset() }

func (r *Reader) read(h *header) error {
	first, err := r.in.Peek(1)
	if err != nil {
		if err == io.EOF {
			r.in.Release()
		}
		return err
	}
	if r.opts.Format == Detect && first[0] == binaryMagic[0] {
		r.opts.Format = Binary
	}
	var size int
	if r.opts.Format == Binary {
		size, err = r.peekBinaryHeader(h)
	} else {
		r.opts.Format = Text
		size, err = r.peekTextHeader(h)
	}
	if err != nil {
		return err
	}
	return r.readPayload(h, size)
}

func (r *Reader) peekTextHeader(h *header) (size int, err error) {
	if size = h.parseUsualText(r.in.Buffered()); size > 0 && size <= r.opts.MaxHeaderBytes {
		return size, nil
	}
	*h = header{}
	for scanned := 0; ; {
		b := r.in.Buffered()
		b = b[:min(len(b), r.opts.MaxHeaderBytes)]
		if fault := checkTextMagic(b); fault != nil {
			return 0, r.reject(h, fault)
		}
		if fault := checkLoneCR(b[:min(len(b), usualHeader)]); fault != nil {
			return 0, r.reject(h, fault)
		}
		if i := bytes.IndexByte(b[scanned:], '\n'); i >= 0 {
			if fault := h.parseText(b[:scanned+i]); fault != nil {
				return 0, r.reject(h, fault)
			}
			return scanned + i + 1, nil
		}
		if scanned = len(b); scanned == r.opts.MaxHeaderBytes {
			return 0, r.reject(h, headerTooLarge(scanned))
		}
		if _, err := r.in.Peek(scanned + 1); err != nil {
			return 0, r.interrupted(h, err, "inside the header")
		}
	}
}

func (r *Reader) peekBinaryHeader(h *header) (size int, err error) {
	b, err := r.in.Peek(binaryFixedLen)
	if fault := checkBinaryMagic(b); fault != nil {
		return 0, r.reject(h, fault)
	}
	if err != nil {
		return 0, r.interrupted(h, err, "inside the header")
	}
	size, fault := h.parseBinaryFixed(b)
	if fault != nil {
		return 0, r.reject(h, fault)
	}
	if b, err = r.in.Peek(size); err != nil {
		return 0, r.interrupted(h, err, "inside the header")
	}
	h.parseBinaryOptional(b[binaryFixedLen:])
	return size, nil
}

// readPayload consumes the frame whose header takes up the next start bytes.
func (r *Reader) readPayload(h *header, start int) error {
	if int64(h.len) > int64(r.opts.MaxPayloadBytes) {
		return r.reject(h, payloadTooLarge(uint64(h.len), r.opts.MaxPayloadBytes, optionReaderMaxPayload))
	}
	end := start + int(h.len)
	size := end
	if r.opts.Format == Text {
		size++
	}
	b, err := r.in.Peek(size)
	if err != nil && (err != io.EOF || len(b) < end) {
		return r.interrupted(h, err, fmt.Sprintf("after %d of %d payload bytes", len(b)-start, h.len))
	}
	if size = end; len(b) > end {
		if fault := checkTextEnd(b[start:end], b[end], b[start-2] == '\r'); fault != nil {
			return r.reject(h, fault)
		}
		if b[end] == '\n' {
			size++
		}
	} else {
		r.unterminated = r.opts.Format == Text
	}
	h.Payload = b[start:end:end]
	if h.HasCRC {
		if sum := h.CRC(); sum != h.crc {
			fault := &FrameError{Code: ErrCRC, Reason: fmt.Sprintf("crc is %08x, header says %08x", sum, h.crc)}
			err := fault.at(r.in.Offset(), h)
			r.in.Discard(size)
			return err
		}
	}
	r.in.Discard(size)
	return nil
}

// reject ends the stream at the current frame.
func (r *Reader) reject(h *header, fault *FrameError) error {
	r.err = fault.at(r.in.Offset(), h)
	r.in.Release()
	return r.err
}

// interrupted reports a read that failed inside a frame.
func (r *Reader) interrupted(h *header, err error, where string) error {
	if !errors.Is(err, io.EOF) {
		return err
	}
	return r.reject(h, &FrameError{Code: ErrInvalid, Reason: "the stream ends " + where, cause: io.ErrUnexpectedEOF})
}
