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

	// longestUsualHeader is longer than any text header without unknown keys.
	longestUsualHeader = 256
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
			if err == io.EOF {
				return
			}
			if !yield(f, err) {
				return
			}
			if err != nil && !errors.Is(err, ErrCRC) {
				return
			}
		}
	}
}

// Offset returns the position in the stream where the next frame starts.
func (r *Reader) Offset() int64 { return r.in.Offset() }

// read consumes the next frame, and leaves it in h.
func (r *Reader) read(h *header) error {
	first, err := r.in.Peek(1)
	if err != nil {
		if err == io.EOF {
			r.in.Release()
		}
		return err
	}

	// The first frame settles the format for the whole stream.
	if r.opts.Format == Detect && first[0] == binaryMagic[0] {
		r.opts.Format = Binary
	}

	var headerLen int
	if r.opts.Format == Binary {
		headerLen, err = r.peekBinaryHeader(h)
	} else {
		r.opts.Format = Text
		headerLen, err = r.peekTextHeader(h)
	}
	if err != nil {
		return err
	}
	return r.readPayload(h, headerLen)
}

// peekTextHeader parses a GS1-T header into h, and returns its length. It consumes nothing.
func (r *Reader) peekTextHeader(h *header) (int, error) {
	size := h.parseUsualText(r.in.Buffered())
	if size > 0 && size <= r.opts.MaxHeaderBytes {
		return size, nil
	}
	*h = header{} // the fast path may have filled in some fields

	scanned := 0 // so many bytes are known to have no newline
	for {
		b := r.in.Buffered()
		b = b[:min(len(b), r.opts.MaxHeaderBytes)]
		if fault := checkTextMagic(b); fault != nil {
			return 0, r.reject(h, fault)
		}
		if fault := checkLoneCR(b[:min(len(b), longestUsualHeader)]); fault != nil {
			return 0, r.reject(h, fault)
		}

		if i := bytes.IndexByte(b[scanned:], '\n'); i >= 0 {
			line := b[:scanned+i]
			if fault := h.parseText(line); fault != nil {
				return 0, r.reject(h, fault)
			}
			return len(line) + 1, nil
		}

		scanned = len(b)
		if scanned == r.opts.MaxHeaderBytes {
			return 0, r.reject(h, headerTooLarge(scanned))
		}
		if _, err := r.in.Peek(scanned + 1); err != nil {
			return 0, r.interrupted(h, err, "inside the header")
		}
	}
}

// peekBinaryHeader parses a GS1-B header into h, and returns its length. It consumes nothing.
func (r *Reader) peekBinaryHeader(h *header) (int, error) {
	b, err := r.in.Peek(binaryFixedLen)
	// Wrong magic says more than an early end does, so it is checked first.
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

	b, err = r.in.Peek(size)
	if err != nil {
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

	// In text, the byte after the payload shows whether len was right.
	end := start + int(h.len)
	wanted := end
	if r.opts.Format == Text {
		wanted++
	}
	b, err := r.in.Peek(wanted)
	if err != nil {
		onlyNewlineMissing := err == io.EOF && len(b) >= end
		if !onlyNewlineMissing {
			return r.interrupted(h, err, fmt.Sprintf("after %d of %d payload bytes", len(b)-start, h.len))
		}
	}

	size := end
	if len(b) > end {
		headerHasCRLF := b[start-len("\r\n")] == '\r'
		if fault := checkTextEnd(b[start:end], b[end], headerHasCRLF); fault != nil {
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
			return r.skipCorrupt(h, size, sum)
		}
	}
	r.in.Discard(size)
	return nil
}

// skipCorrupt consumes a frame of size bytes whose payload has the wrong CRC, sum.
func (r *Reader) skipCorrupt(h *header, size int, sum uint32) error {
	offset := r.in.Offset()
	r.in.Discard(size)

	fault := &FrameError{Code: ErrCRC, Reason: fmt.Sprintf("crc is %08x, header says %08x", sum, h.crc)}
	return fault.at(offset, h)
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
	fault := invalid("the stream ends " + where)
	fault.cause = io.ErrUnexpectedEOF
	return r.reject(h, fault)
}
