package pipestream

import (
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Code is one of the protocol's error codes. It is an error, so
// errors.Is(err, pipestream.CodeIntegrity) tests for it.
type Code uint32

// The codes of section 11.4 of the draft.
const (
	CodeNoError          Code = 0x00 // a graceful close
	CodeInternal         Code = 0x01 // a fault of the machine or the network
	CodeIdleTimeout      Code = 0x02 // the peer went silent
	CodeControlReset     Code = 0x03 // the control stream became unusable
	CodeIntegrity        Code = 0x04 // a checksum or a digest is wrong
	CodeEntityInvalid    Code = 0x05 // a frame or a header is malformed
	CodeEntityTooLarge   Code = 0x06 // a size or a count is above its limit
	CodeDepthExceeded    Code = 0x07 // trees are nested too deep
	CodeWindowExceeded   Code = 0x08 // too many entities are open
	CodeScopeInvalid     Code = 0x09 // an entity does not fit its scope
	CodeClaimExpired     Code = 0x0A // a claim check has run out
	CodeClaimNotFound    Code = 0x0B // a claim check is unknown
	CodeLayerUnsupported Code = 0x0C // the connection lacks a protocol layer
)

// This package's codes, in the range that the draft leaves for private use.
const (
	CodeHandlerFailed Code = 0x40 // the Handler returned an error, or panicked
	CodeCanceled      Code = 0x41 // the entity was withdrawn, or the connection closed
	CodePolicyNotMet  Code = 0x42 // parts of a tree failed
	CodeTimedOut      Code = 0x43 // an attempt, a checkpoint, or something the peer owed, took too long
	CodeDraining      Code = 0x44 // the connection is shutting down
	CodeDeferred      Code = 0x45 // the Handler put the entity aside
	CodeUnauthorized  Code = 0x46 // the server does not admit this client
)

// CodeUnknown stands for a failure whose cause the peer did not give.
const CodeUnknown Code = 1<<32 - 1

// Error returns the code's name, such as "PIPESTREAM_INTEGRITY_ERROR".
func (c Code) Error() string { return wire.Code(c).String() }

// An Error is the failure of an entity or of a connection.
type Error struct {
	Code Code
	// Entity is the one that failed. It is zero if none is concerned, or if it had no ID yet.
	Entity ID
	// Remote says that the peer reported the failure, and so chose Code and Reason.
	Remote bool
	// Reason says what went wrong.
	Reason string
	// Err is the local error behind it, if there is one.
	Err error
	// Status is how the entity ended, if that is [StatusSkipped], [StatusAbandoned] or [StatusDeferred].
	Status Status
	// Claim is the receipt for an entity that was deferred. Test for that by this field:
	// the Code is [CodeDeferred] only if the Handler asked for it, and otherwise that of its failure.
	Claim *Claim
	// Processor is the URI of the member of a [Pool] that had the entity, and so has its claim.
	Processor string
}

func (e *Error) Error() string {
	text := "pipestream: "
	if e.Processor != "" {
		text = e.Processor + ": "
	}
	if e.Entity != (ID{}) {
		text += "entity " + e.Entity.String() + ": "
	}
	if e.Status != 0 {
		text += e.Status.String() + ": "
	}
	if e.Remote {
		text += "the peer reports "
	}
	return text + e.Code.Error() + ": " + printable.String(e.Reason)
}

// Is reports whether target is the error's code.
func (e *Error) Is(target error) bool { return target == e.Code }

func (e *Error) Unwrap() error { return e.Err }

// ErrPermanent is what [errors.Is] finds in an error from [Permanent]. It finds it in the
// sender's [*Error] too, if the processor can say so.
var ErrPermanent = retry.ErrPermanent

// Permanent marks a Handler's error as one that no retry can help, such as that of a
// malformed input. Neither a [Policy] nor a [Pool] then attempts the entity again. The
// result has the text of err, and wraps it. Permanent returns nil for nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return permanentError{err}
}

type permanentError struct{ error }

func (e permanentError) Is(target error) bool { return target == ErrPermanent }

func (e permanentError) Unwrap() error { return e.error }
