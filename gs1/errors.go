package gs1

import (
	"errors"
	"fmt"

	"github.com/triwire/triwire/internal/option"
)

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

// The faults of a SID, after which a [Session] or [Follower] goes on.
const (
	// ErrGap is frames that were missed.
	ErrGap Code = "SEQ_GAP"
	// ErrDuplicate is a frame whose seq has been passed. It is not delivered.
	ErrDuplicate Code = "SEQ_DUP"
	// ErrBase is a patch for another state than the receiver's. It is not applied.
	ErrBase Code = "BASE_MISMATCH"
	// ErrNoState is a patch with no current state to apply to, or a SID that ends without one.
	ErrNoState Code = "NO_STATE"
	// ErrPayload is a doc or patch that is malformed, or a patch that does not apply.
	ErrPayload Code = "PAYLOAD_INVALID"
	// ErrFinal is a frame, received or to be sent, on a SID that has ended.
	ErrFinal Code = "AFTER_FINAL"
	// ErrLimit is a SID, state or client past a limit of [Options].
	ErrLimit Code = "LIMIT_EXCEEDED"
	// ErrRemoved is a SID that a feed has forgotten, or has taken from the client's [View].
	// The client has dropped it, and the application should too.
	ErrRemoved Code = "SID_REMOVED"
	// ErrIncomplete is the code of the event with which [Stream.End] owns up to a call that failed.
	ErrIncomplete Code = "INCOMPLETE"
)

// The faults of a connection.
const (
	// ErrCut is an end that came before some SID's final frame. See [CutError].
	ErrCut Code = "STREAM_CUT"
	// ErrSilent is a peer that sent nothing, or read nothing, for [Options.Timeout].
	ErrSilent Code = "PEER_SILENT"
	// ErrRefused is a server's answer that another attempt would not change,
	// to a connection or to a frame that a client sent.
	ErrRefused Code = "REFUSED"
)

func (c Code) Error() string { return "gs1: " + string(c) }

// The options that errors name, and that a caller may know by another name, such as a flag's.
const (
	optionReaderMaxPayload option.Name = "ReaderOptions.MaxPayloadBytes"
	optionReaderMaxHeader  option.Name = "ReaderOptions.MaxHeaderBytes"
	optionWriterMaxPayload option.Name = "WriterOptions.MaxPayloadBytes"
	optionMaxPayload       option.Name = "Options.MaxPayloadBytes"
	optionMaxSIDs          option.Name = "Options.MaxSIDs"
	optionRetryFor         option.Name = "Options.RetryFor"
)

// A codedError is a Code with its explanation.
type codedError struct {
	code  Code
	text  string
	cause error // the option that the text names, or nil
}

// errorf returns an error that matches c, and has the given text.
func (c Code) errorf(format string, args ...any) *codedError {
	return &codedError{code: c, text: fmt.Sprintf(format, args...)}
}

// naming adds to the error the option that sets the limit which it reports.
func (e *codedError) naming(name option.Name) *codedError {
	e.text += " (" + string(name) + ")"
	e.cause = name
	return e
}

func (e *codedError) Error() string { return "gs1: " + e.text }

func (e *codedError) Unwrap() []error { return withCause(e.code, e.cause) }

// A StreamError reports a fault after which receiving goes on.
type StreamError struct {
	Code Code
	// SID and Seq name the frame. SID is [ControlSID] for a fault of all SIDs,
	// or one that the peer reported about the connection.
	SID, Seq uint64
	// Reason says what is wrong.
	Reason string

	wholeSID bool // the fault concerns no single frame, so Seq means nothing
	cause    error
}

func (e *StreamError) Error() string {
	switch {
	case e.SID == ControlSID:
		return "gs1: " + e.Reason
	case e.wholeSID:
		return fmt.Sprintf("gs1: sid %d: %s", e.SID, e.Reason)
	}
	return fmt.Sprintf("gs1: sid %d, seq %d: %s", e.SID, e.Seq, e.Reason)
}

// Unwrap returns the code and, for [ErrPayload], the [*glyph.Error].
func (e *StreamError) Unwrap() []error { return withCause(e.Code, e.cause) }

// about returns a fault with the code c that concerns the frame f.
func (c Code) about(f *Frame, format string, args ...any) *StreamError {
	return &StreamError{
		Code:   c,
		SID:    f.SID,
		Seq:    f.Seq,
		Reason: fmt.Sprintf(format, args...),
	}
}

// A CutError reports SIDs whose final frame never came. It matches [ErrCut].
type CutError struct {
	SIDs []uint64 // in order
	// Err is what ended the connection: [io.ErrUnexpectedEOF] if it was closed.
	Err error
}

func (e *CutError) Error() string {
	const shown = 8
	sids := fmt.Sprint(e.SIDs[:min(len(e.SIDs), shown)])
	if len(e.SIDs) > shown {
		sids += fmt.Sprintf(" and %d more", len(e.SIDs)-shown)
	}
	return fmt.Sprintf("gs1: the stream was cut before the final frame of sid %s: %v", sids, e.Err)
}

// Unwrap returns ErrCut and Err.
func (e *CutError) Unwrap() []error { return withCause(ErrCut, e.Err) }

// withCause returns what an error unwraps to. cause may be nil.
func withCause(code Code, cause error) []error {
	if cause == nil {
		return []error{code}
	}
	return []error{code, cause}
}

// A FrameError reports a frame that could not be read or written.
type FrameError struct {
	Code Code
	// Offset is where the frame starts in the stream.
	Offset int64
	// SID and Seq name the frame, if its header could be read.
	SID, Seq uint64
	// Reason says what is wrong.
	Reason string

	identified bool // SID and Seq are set
	cause      error
}

func (e *FrameError) Error() string {
	if e.identified {
		return fmt.Sprintf("gs1: frame at byte %d (sid %d, seq %d): %s", e.Offset, e.SID, e.Seq, e.Reason)
	}
	return fmt.Sprintf("gs1: frame at byte %d: %s", e.Offset, e.Reason)
}

// Unwrap returns the code and, for a frame cut short, io.ErrUnexpectedEOF.
func (e *FrameError) Unwrap() []error { return withCause(e.Code, e.cause) }

// asStreamError returns the fault as a Session reports it when it goes on receiving.
func (e *FrameError) asStreamError() *StreamError {
	return &StreamError{
		Code:   e.Code,
		SID:    e.SID,
		Seq:    e.Seq,
		Reason: e.Reason,
	}
}

// asCRCError returns the fault in err, if that is a frame which failed its CRC.
func asCRCError(err error) (*FrameError, bool) {
	fault, ok := errors.AsType[*FrameError](err)
	return fault, ok && fault.Code == ErrCRC
}

// isFrameError reports whether err is a fault in the frames, and not in what carries them.
func isFrameError(err error) bool {
	_, ok := errors.AsType[*FrameError](err)
	return ok
}

// at records where the frame starts and, if its header says so, which frame it is. It returns e.
func (e *FrameError) at(offset int64, h *header) *FrameError {
	e.Offset = offset
	if h.identified {
		e.SID = h.SID
		e.Seq = h.Seq
		e.identified = true
	}
	return e
}

func invalid(reason string) *FrameError {
	return &FrameError{Code: ErrInvalid, Reason: reason}
}

func unsupportedVersion(v uint64) *FrameError {
	return &FrameError{
		Code:   ErrVersion,
		Reason: fmt.Sprintf("version is %d, and only %d is supported", v, version),
	}
}

func unsupportedCompression() *FrameError {
	return invalid("the payload is compressed, which GS1 1.0 reserves")
}

func payloadTooLarge(n uint64, limit int, name option.Name) *FrameError {
	return &FrameError{
		Code:   ErrPayloadTooLarge,
		Reason: fmt.Sprintf("payload of %d bytes is above the limit of %d (%s)", n, limit, name),
		cause:  name,
	}
}

func headerTooLarge(limit int) *FrameError {
	return &FrameError{
		Code:   ErrHeaderTooLarge,
		Reason: fmt.Sprintf("the header line is above the limit of %d bytes (%s)", limit, optionReaderMaxHeader),
		cause:  optionReaderMaxHeader,
	}
}
