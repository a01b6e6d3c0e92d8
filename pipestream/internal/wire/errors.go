package wire

import (
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
)

// A Code is an error code, as in CONNECTION_CLOSE, RESET_STREAM and STOP_SENDING.
type Code uint32

// The codes of section 11.4 of the draft.
const (
	NoError Code = iota
	Internal
	IdleTimeout
	ControlReset
	Integrity
	EntityInvalid
	EntityTooLarge
	DepthExceeded
	WindowExceeded
	ScopeInvalid
	ClaimExpired
	ClaimNotFound
	LayerUnsupported
)

// Our own codes, in the range that the draft leaves for private use.
const (
	HandlerFailed Code = 0x40 + iota
	Canceled
	PolicyNotMet
	TimedOut
	Draining
	PutAside
	Unauthorized
)

// Unknown stands for a failure whose cause the peer did not give.
const Unknown Code = 1<<32 - 1

var codeNames = map[Code]string{
	NoError:          "NO_ERROR",
	Internal:         "INTERNAL_ERROR",
	IdleTimeout:      "IDLE_TIMEOUT",
	ControlReset:     "CONTROL_RESET",
	Integrity:        "INTEGRITY_ERROR",
	EntityInvalid:    "ENTITY_INVALID",
	EntityTooLarge:   "ENTITY_TOO_LARGE",
	DepthExceeded:    "DEPTH_EXCEEDED",
	WindowExceeded:   "WINDOW_EXCEEDED",
	ScopeInvalid:     "SCOPE_INVALID",
	ClaimExpired:     "CLAIM_EXPIRED",
	ClaimNotFound:    "CLAIM_NOT_FOUND",
	LayerUnsupported: "LAYER_UNSUPPORTED",
	HandlerFailed:    "HANDLER_FAILED",
	Canceled:         "CANCELED",
	PolicyNotMet:     "POLICY_NOT_MET",
	TimedOut:         "TIMED_OUT",
	Draining:         "DRAINING",
	PutAside:         "DEFERRED",
	Unauthorized:     "UNAUTHORIZED",
	Unknown:          "UNKNOWN",
}

func (c Code) String() string {
	if name, ok := codeNames[c]; ok {
		return "PIPESTREAM_" + name
	}
	return fmt.Sprintf("PIPESTREAM_ERROR_0x%02X", uint32(c))
}

// An Error is a failure with its protocol code.
type Error struct {
	Code   Code
	Reason string
	// Remote says that the peer reported the failure.
	Remote bool
	// Permanent says that no retry can help.
	Permanent bool
	// Retried says that a stage has used up the policy's retries.
	Retried bool
	// Cause is the local error behind the failure, if there is one.
	Cause error
	// Stat is the entity's final status, if that is not FAILED.
	Stat Stat
	// Claim comes with DEFERRED.
	Claim *Claim
}

func (e *Error) Error() string {
	return e.Code.String() + ": " + e.Reason
}

func (e *Error) Unwrap() error { return e.Cause }

// Errorf returns an Error with a formatted reason.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Reason: fmt.Sprintf(format, args...)}
}

// limitError returns an Error for a limit that an option sets. The reason ends
// with the option's name, which is also the cause, so that option.Of finds it.
func limitError(code Code, name option.Name, format string, args ...any) *Error {
	fault := Errorf(code, format, args...)
	fault.Reason += " (" + string(name) + ")"
	fault.Cause = name
	return fault
}

// asFault returns the protocol error that err stands for, when err came from
// reading inside a frame or a header. It returns nil if err is the transport's.
// limitName names the limit that applied to the length.
func asFault(err error, limitName string) *Error {
	if tooLarge, ok := errors.AsType[*framing.TooLargeError](err); ok {
		return Errorf(EntityTooLarge, "%v (%s)", tooLarge, limitName)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return &Error{Code: EntityInvalid, Reason: "the stream ends inside it", Cause: io.ErrUnexpectedEOF}
	}
	fault, _ := errors.AsType[*Error](err)
	return fault
}
