package gs1

import (
	"io"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
)

// copyLimit is the largest payload that is copied to go out in one write with
// its header. Above it, a second write costs less than the copy.
const copyLimit = 32 << 10

// WriterOptions configure a [Writer]. Nil and the zero value give the defaults.
type WriterOptions struct {
	// Format is the format to write. The default is [Text].
	Format Format
	// CRC adds a CRC to every frame that has a payload, as if it had HasCRC set.
	CRC bool
	// MaxPayloadBytes is the largest payload written. The default is 64 MiB,
	// which is also what readers accept by default.
	MaxPayloadBytes int
}

// A Writer writes frames to a stream. It holds nothing back between calls, so
// there is nothing to flush. It is not safe for concurrent use.
type Writer struct {
	dst    io.Writer
	opts   WriterOptions
	buf    []byte // is empty between calls
	offset int64  // the number of bytes given to dst
	err    error  // the first error of dst
}

// NewWriter returns a Writer that writes to w.
func NewWriter(w io.Writer, opts *WriterOptions) *Writer {
	o := option.Copy(opts)
	option.DefaultLength(&o.MaxPayloadBytes, defaultMaxPayload)
	return &Writer{dst: w, opts: o}
}

// Write writes the frames in order. Small frames given together share writes
// to the underlying stream.
//
// If a payload is too large, none of the frames is written and the Writer stays
// usable. An error of the underlying stream is permanent, since it may have
// left half a frame behind.
func (w *Writer) Write(frames ...Frame) error {
	for i := range frames {
		if n := len(frames[i].Payload); n > w.opts.MaxPayloadBytes {
			fault := payloadTooLarge(uint64(n), w.opts.MaxPayloadBytes, optionWriterMaxPayload)
			return fault.at(w.offset, &header{Frame: frames[i], identified: true})
		}
	}

	for _, f := range frames {
		if w.opts.CRC && len(f.Payload) > 0 {
			f.HasCRC = true
		}
		w.add(&f)
	}
	w.flush()
	return w.err
}

// add appends a frame to the buffer. A large payload is written at once, and not copied.
func (w *Writer) add(f *Frame) {
	if len(w.buf) > copyLimit {
		w.flush()
	}

	if w.opts.Format == Binary {
		w.buf = appendBinaryHeader(w.buf, f)
	} else {
		w.buf = appendTextHeader(w.buf, f)
	}

	if len(f.Payload) > copyLimit {
		w.flush()
		w.send(f.Payload)
	} else {
		w.buf = append(w.buf, f.Payload...)
	}

	if w.opts.Format != Binary {
		w.buf = append(w.buf, '\n')
	}
}

func (w *Writer) flush() {
	w.send(w.buf)
	w.buf = w.buf[:0]
}

// send writes p to the stream, unless an earlier write has failed.
func (w *Writer) send(p []byte) {
	if w.err != nil || len(p) == 0 {
		return
	}
	_, w.err = framing.Write(w.dst, p)
	w.offset += int64(len(p))
}
