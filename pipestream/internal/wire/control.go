package wire

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/triwire/triwire/internal/framing"
)

// controlBufferSize is the size at which a ControlReader's buffer starts.
const controlBufferSize = 16 << 10

// A ControlReader reads the frames of stream 0.
type ControlReader struct {
	// Limits decide which frames are legal. They may change between frames.
	Limits Limits

	in *framing.Reader
}

// NewControlReader returns a ControlReader that reads from r.
func NewControlReader(r io.Reader, limits Limits) *ControlReader {
	return &ControlReader{Limits: limits, in: framing.NewReader(r, controlBufferSize)}
}

// Next returns the next frame, or io.EOF if the stream ends between frames.
// A bad frame gives an *Error.
func (r *ControlReader) Next() (Frame, error) {
	offset := r.in.Offset()
	first, err := r.in.Peek(1)
	if err != nil {
		return nil, err
	}
	frameType := first[0]

	f, err := r.readFrame(frameType)
	if err == nil {
		return f, nil
	}
	fault := asFault(err, "the draft's limit")
	if fault == nil {
		return nil, err
	}
	fault.Reason = fmt.Sprintf("control frame %#02x at byte %d: %s", frameType, offset, fault.Reason)
	return nil, fault
}

// BufferedStatus takes the next frame if that is a good STATUS and has arrived
// whole. It never blocks, so a caller can take a burst of statuses as one batch.
func (r *ControlReader) BufferedStatus() (_ Status, ok bool) {
	b := r.in.Buffered()
	if len(b) < statusLen || b[0] != typeStatus {
		return Status{}, false
	}
	size := statusSize(b)
	if size > len(b) {
		return Status{}, false
	}

	status, fault := parseStatus(b[:size], r.Limits)
	if fault != nil {
		return Status{}, false // The frame stays, for Next to report.
	}
	r.in.Discard(size)
	return status, true
}

// A parser decodes and checks a frame. It is given the whole of a frame of a
// fixed size, and only what follows the length of any other.
type parser func([]byte, Limits) (Frame, *Error)

// readFrame reads the next frame, whose type the caller has peeked at.
func (r *ControlReader) readFrame(frameType byte) (Frame, error) {
	switch {
	case frameType == typeStatus:
		return r.readStatus()
	case frameType == typeDigest:
		return r.readFixed(digestLen, parseDigest)
	case frameType == typeBarrier:
		return r.readFixed(barrierLen, parseBarrier)
	case frameType >= typeCapabilities:
		return r.readSized(frameType)
	default:
		return nil, Errorf(EntityInvalid, "the type is unknown, and so is its size")
	}
}

// readStatus reads a STATUS, whose size shows only as its parts arrive.
func (r *ControlReader) readStatus() (Frame, error) {
	size := statusLen
	for {
		b, err := r.in.Peek(size)
		if err != nil {
			return nil, err
		}
		size = statusSize(b)
		if size == len(b) {
			r.in.Discard(size)
			return frameOrError(parseStatus(b, r.Limits))
		}
	}
}

// readFixed reads a frame whose type implies its size.
func (r *ControlReader) readFixed(size int, parse parser) (Frame, error) {
	b, err := r.in.Peek(size)
	if err != nil {
		return nil, err
	}
	r.in.Discard(size)
	return frameOrError(parse(b, r.Limits))
}

// readSized reads a frame whose type is followed by a length, or skips the frame
// if this connection does not know the type.
func (r *ControlReader) readSized(frameType byte) (Frame, error) {
	r.in.Discard(1)

	parse := r.parserFor(frameType)
	if parse == nil {
		length, err := r.in.PeekLen(binary.BigEndian, MaxLength)
		if err != nil {
			return nil, err
		}
		if err := r.in.Skip(framing.PrefixLen + length); err != nil {
			return nil, err
		}
		return Skipped{Type: frameType, Length: length}, nil
	}

	body, err := r.in.Next(binary.BigEndian, MaxLength)
	if err != nil {
		return nil, err
	}
	return frameOrError(parse(body, r.Limits))
}

// parserFor returns the parser of a frame that has a length, or nil for a type
// that this connection does not know.
func (r *ControlReader) parserFor(frameType byte) parser {
	switch {
	case frameType == typeCapabilities:
		return parseCapabilities
	case frameType == typeCheckpoint:
		return parseCheckpoint
	case r.Limits.Extension:
		return extensionParser(frameType)
	default:
		return nil
	}
}

// frameOrError passes on a parser's results, and keeps a nil *Error from becoming a non-nil error.
func frameOrError(f Frame, fault *Error) (Frame, error) {
	if fault != nil {
		return nil, fault
	}
	return f, nil
}
