// Package wire encodes and decodes the frames of PipeStream, one file to a
// frame. It checks what can be judged from a frame and the negotiated limits
// alone: first its format, then its layer, then the limits.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/framing"
)

// Frame types. Those from typeCapabilities up are followed by a length.
const (
	typeStatus       = 0x50
	typeDigest       = 0x54
	typeBarrier      = 0x55
	typeCapabilities = 0x80
	typeCheckpoint   = 0x81
	typeDetail       = 0xC0
	typeResume       = 0xC1
	typeClaimQuery   = 0xC2
	typeReply        = 0xC3
	typeDrain        = 0xC4
	typePadding      = 0xC5
)

// MaxLength is the longest control frame, entity header or yield token.
const MaxLength = 1<<24 - 1

// A Frame is a frame of the control stream.
type Frame interface {
	// Append appends the frame's encoding to b.
	Append(b []byte) []byte
}

// Skipped stands for a frame of an unknown type, which was passed over.
type Skipped struct {
	Type   byte
	Length int
}

// Append writes a frame of that type and length, filled with zeros.
func (s Skipped) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, s.Type), uint32(s.Length))
	return append(b, make([]byte, s.Length)...)
}

// A ControlReader reads the frames of stream 0.
type ControlReader struct {
	// Limits decide which frames are legal. They may change between frames.
	Limits Limits
	in     *framing.Reader
}

// NewControlReader returns a ControlReader that reads from r.
func NewControlReader(r io.Reader, limits Limits) *ControlReader {
	return &ControlReader{Limits: limits, in: framing.NewReader(r, 16<<10)}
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
	f, err := r.read(frameType)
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

// BufferedStatus takes the next frame if that is a good STATUS and takes no waiting.
// It lets a caller take a burst of them as one batch.
func (r *ControlReader) BufferedStatus() (_ Status, ok bool) {
	b := r.in.Buffered()
	if len(b) < statusLen || b[0] != typeStatus || statusSize(b) > len(b) {
		return Status{}, false
	}
	b = b[:statusSize(b)]
	s, fault := parseStatus(b, r.Limits)
	if fault == nil {
		r.in.Discard(len(b))
	}
	return s, fault == nil
}

func (r *ControlReader) read(frameType byte) (Frame, error) {
	switch {
	case frameType == typeStatus:
		return readStatus(r.in, r.Limits)
	case frameType == typeDigest:
		return readFixed(r, digestLen, parseDigest)
	case frameType == typeBarrier:
		return readFixed(r, barrierLen, parseBarrier)
	case frameType < typeCapabilities:
		return nil, Errorf(EntityInvalid, "the type is unknown, and so is its size")
	}
	r.in.Discard(1)
	parse := r.parser(frameType)
	if parse == nil {
		n, err := r.in.PeekLen(binary.BigEndian, MaxLength)
		if err == nil {
			err = r.in.Skip(framing.PrefixLen + n)
		}
		return Skipped{frameType, n}, err
	}
	body, err := r.in.Next(binary.BigEndian, MaxLength)
	if err != nil {
		return nil, err
	}
	return orFault(parse(body, r.Limits))
}

type parser func([]byte, Limits) (Frame, *Error)

// parser returns nil for a type that this connection does not know.
func (r *ControlReader) parser(frameType byte) parser {
	switch {
	case frameType == typeCapabilities:
		return parseCapabilities
	case frameType == typeCheckpoint:
		return parseCheckpoint
	case r.Limits.Extension:
		return extensionParser(frameType)
	}
	return nil
}

func readFixed(r *ControlReader, size int, parse parser) (Frame, error) {
	b, err := r.in.Peek(size)
	if err != nil {
		return nil, err
	}
	r.in.Discard(size)
	return orFault(parse(b, r.Limits))
}

// orFault keeps a nil *Error from becoming a non-nil error.
func orFault(f Frame, fault *Error) (Frame, error) {
	if fault != nil {
		return nil, fault
	}
	return f, nil
}

// asFault returns the protocol error that err stands for, inside a frame, or
// nil if err is the transport's.
func asFault(err error, limitName string) *Error {
	if large, ok := errors.AsType[*framing.TooLargeError](err); ok {
		return Errorf(EntityTooLarge, "%v (%s)", large, limitName)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return &Error{Code: EntityInvalid, Reason: "the stream ends inside it", Cause: io.ErrUnexpectedEOF}
	}
	fault, _ := errors.AsType[*Error](err)
	return fault
}

// appendSized appends the messages, one after the other, under one length.
// Their strings must be UTF-8, which is the only way for encoding to fail.
func appendSized(b []byte, messages ...proto.Message) []byte {
	start := len(b)
	b = append(b, 0, 0, 0, 0)
	for _, m := range messages {
		b = appendMessage(b, m)
	}
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-framing.PrefixLen))
	return b
}

func appendMessage(b []byte, m proto.Message) []byte {
	b, err := proto.MarshalOptions{Deterministic: true}.MarshalAppend(b, m)
	if err != nil {
		panic("pipestream: unchecked message: " + err.Error())
	}
	return b
}

// unmarshal adds to what m has.
func unmarshal(b []byte, m proto.Message) *Error {
	if err := (proto.UnmarshalOptions{DiscardUnknown: true, Merge: true}).Unmarshal(b, m); err != nil {
		return Errorf(EntityInvalid, "it is not a valid %s: %v", m.ProtoReflect().Descriptor().Name(), err)
	}
	return nil
}
