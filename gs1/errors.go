package gs1

import "fmt"

// A Code is a class of fault, spelled as GS1 peers spell it in error events.
// It is an error, so errors.Is(err, gs1.ErrCRC) tests for it.
type Code string

// The faults of the frame layer.
const (
	// ErrInvalid is a frame that is malformed or cut short. If it was cut
	// short, the error also matches [io.ErrUnexpectedEOF].
	ErrInvalid Code = "FRAME_INVALID"
	// ErrCRC is a payload that does not match its CRC. It is the one fault
	// after which a Reader can go on.
	ErrCRC Code = "CRC_MISMATCH"
	// ErrVersion is a protocol version other than 1.
	ErrVersion Code = "VERSION_UNSUPPORTED"
	// ErrPayloadTooLarge is a payload above MaxPayloadBytes.
	ErrPayloadTooLarge Code = "PAYLOAD_TOO_LARGE"
	// ErrHeaderTooLarge is a header line above MaxHeaderBytes.
	ErrHeaderTooLarge Code = "HEADER_TOO_LARGE"
)

func (c Code) Error() string { return "gs1: " + string(c) }

// A FrameError reports a frame that could not be read or written.
type FrameError struct {
	Code Code
	// Offset is where the frame starts in the stream.
	Offset int64
	// SID and Seq name the frame, if its header could be read.
	SID, Seq uint64
	// Reason says what is wrong.
	Reason string

	named bool
	cause error
}

func (e *FrameError) Error() string {
	if e.named {
		return fmt.Sprintf("gs1: frame at byte %d (sid %d, seq %d): %s", e.Offset, e.SID, e.Seq, e.Reason)
	}
	return fmt.Sprintf("gs1: frame at byte %d: %s", e.Offset, e.Reason)
}

// Unwrap returns the code and, for a frame cut short, io.ErrUnexpectedEOF.
func (e *FrameError) Unwrap() []error {
	if e.cause != nil {
		return []error{e.Code, e.cause}
	}
	return []error{e.Code}
}

// at places the error in the stream.
func (e *FrameError) at(offset int64, h *header) *FrameError {
	e.Offset = offset
	if h.named {
		e.SID, e.Seq, e.named = h.SID, h.Seq, true
	}
	return e
}

func invalid(reason string) *FrameError { return &FrameError{Code: ErrInvalid, Reason: reason} }

func unsupportedVersion(v uint64) *FrameError {
	return &FrameError{Code: ErrVersion, Reason: fmt.Sprintf("version is %d, and only %d is supported", v, version)}
}

func compressed() *FrameError { return invalid("the payload is compressed, which GS1 1.0 reserves") }

func payloadTooLarge(n uint64, limit int, option string) *FrameError {
	return &FrameError{
		Code:   ErrPayloadTooLarge,
		Reason: fmt.Sprintf("payload of %d bytes is above the limit of %d (%s)", n, limit, option),
	}
}
