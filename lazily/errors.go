package lazily

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/triwire/triwire/internal/option"
)

var (
	// ErrInvalid matches every message that cannot be decoded, encoded or applied.
	ErrInvalid = errors.New("lazily: invalid message")

	// ErrUnsupportedKind matches a CrdtSync or DeltaSinceRequest message. These
	// do not move the epoch, so a connection can skip them.
	ErrUnsupportedKind = errors.New("lazily: unsupported kind of message")

	// ErrUnsupportedOp matches a Delta that has a queue op. The Delta is lost,
	// so a connection should treat it as a gap.
	ErrUnsupportedOp = errors.New("lazily: unsupported op")

	// ErrFrameTooLarge matches a message above the limit of its stream or connection.
	ErrFrameTooLarge = errors.New("lazily: frame too large")

	// ErrSilent matches the end of a connection whose peer is dead, or has stalled for Options.Timeout.
	ErrSilent = errors.New("lazily: the peer is silent")

	// ErrClosed is what a Server or a Replica gives once it has been closed. It matches [net.ErrClosed].
	ErrClosed error = closedError{}
)

// closedError is the type of ErrClosed.
type closedError struct{}

func (closedError) Error() string        { return "lazily: closed" }
func (closedError) Is(target error) bool { return target == net.ErrClosed }

// The reasons for a [Refusal].
var (
	// ErrDenied also matches what ServeConn returns for a peer that Options.Authorize refused.
	// The protocol cannot say so: the peer sees its connection end, and a Replica dials again.
	ErrDenied = errors.New("lazily: permission denied")
	// ErrNotCell refuses a write to a node that is computed, or does not exist.
	ErrNotCell = errors.New("lazily: the node is not a cell")
)

// The errors of an answered write or a command.
var (
	// ErrRejected matches every answer that is no. The error also matches the reason, if that is
	// one of this package's errors, and has its text.
	ErrRejected = errors.New("lazily: rejected")
	// ErrConflict rejects an [Edit] whose cell no longer has the Old value.
	ErrConflict = errors.New("its value has changed")
	// ErrOutcomeUnknown says that a write or command may have taken effect, or may yet. After any
	// other error, a write has not, and a command has either not run or returned that error.
	ErrOutcomeUnknown = errors.New("lazily: the outcome is unknown")
)

// The errors of a typed read.
var (
	// ErrNotFound says that a node does not exist or may not be read. A peer cannot tell which.
	ErrNotFound = errors.New("there is none")
	// ErrOpaque says that a node or a [Type] has no bytes for its value.
	ErrOpaque = errors.New("its value is opaque")
	// ErrStale says that a node was invalidated after it got its value.
	ErrStale = errors.New("its value is out of date")
	// ErrWrongType says that a node's tag is not the tag of the [Type] in use.
	ErrWrongType = errors.New("wrong type")
)

// A DecodeError reports bytes that are not a message. It matches [ErrInvalid].
type DecodeError struct {
	Codec Codec
	// Offset is where the fault is, counted from the start of the message.
	Offset int
	// Reason says what is wrong.
	Reason string

	class error // This is ErrUnsupportedKind, ErrUnsupportedOp, an option.Name or nil.
}

func (e *DecodeError) Error() string {
	return fmt.Sprintf("lazily: %s message, byte %d: %s", e.Codec, e.Offset, e.Reason)
}

// Is reports whether target is [ErrInvalid] or the more specific error that applies.
func (e *DecodeError) Is(target error) bool {
	if target == ErrInvalid {
		return true
	}
	return e.class != nil && target == e.class
}

// Unwrap returns the more specific error that applies, such as [ErrUnsupportedOp], or nil.
func (e *DecodeError) Unwrap() error { return e.class }

// A FrameError reports a fault in the framing of a stream, which ends it. It
// matches [ErrFrameTooLarge], [ErrInvalid] or [io.ErrUnexpectedEOF].
type FrameError struct {
	// Offset is where the frame starts in the stream.
	Offset int64
	// Reason says what is wrong.
	Reason string

	class error
}

func (e *FrameError) Error() string {
	return fmt.Sprintf("lazily: frame at byte %d: %s", e.Offset, e.Reason)
}

func (e *FrameError) Unwrap() error { return e.class }

// A HandshakeError reports that two ends do not agree, and so have exchanged nothing else.
type HandshakeError struct {
	// Field names the field of the handshake that is at fault, such as "codec".
	// It is empty if the frame was not a handshake.
	Field string
	// Reason says what is wrong.
	Reason string
}

func (e *HandshakeError) Error() string {
	if e.Field == "" {
		return "lazily: handshake: " + e.Reason
	}
	return "lazily: handshake: " + e.Field + ": " + e.Reason
}

// handshakeOptions has the option that can mend a mismatch, by the Field of its HandshakeError.
var handshakeOptions = map[string]option.Name{
	"":           "Options.NoHandshake",
	"codec":      "Options.Codec",
	"session_id": "Options.Session",
}

// Unwrap returns the name of the option that Reason says to change, as an error, or nil.
func (e *HandshakeError) Unwrap() error {
	name, ok := handshakeOptions[e.Field]
	// A field that is malformed, and not just different, has no option in its Reason.
	if !ok || !strings.Contains(e.Reason, string(name)) {
		return nil
	}
	return name
}

// An optionError adds to an error the option that its text names, as data for [option.Of].
// Its text stays that of the error, which %w could not keep.
type optionError struct {
	err  error
	name option.Name
}

func (e *optionError) Error() string { return e.err.Error() }

func (e *optionError) Unwrap() []error { return []error{e.err, e.name} }
