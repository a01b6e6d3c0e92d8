package pipestream

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Inside this package a failure is a *wire.Error, and is called a fault. This file
// turns other errors into faults, and faults into the *Error that an application sees.

// errClosed is the fault of a connection that this end closed on purpose.
var errClosed = &wire.Error{Code: wire.NoError, Reason: "the connection was closed", Cause: net.ErrClosed}

// entityError returns the [*Error] for a fault of the entity ref, or nil for a nil fault.
func entityError(ref wire.Ref, fault *wire.Error) error {
	if fault == nil {
		return nil
	}
	e := &Error{
		Code:   Code(fault.Code),
		Entity: exportID(ref),
		Remote: fault.Remote,
		Reason: fault.Reason,
		Err:    fault.Cause,
		Status: Status(fault.Stat),
	}
	if claim := fault.Claim; claim != nil {
		e.Claim = &Claim{ID: ClaimID(claim.ID), Expiry: expiryTime(claim.Expiry), Entity: e.Entity}
	}
	if e.Err == nil {
		e.Err = retryMark(fault)
	}
	// A close without an error is graceful for the connection, but not for what it cut off.
	if e.Code == CodeNoError {
		e.Code = CodeCanceled
	}
	return e
}

// exportError is entityError for a fault that concerns no entity, or one that has no ID yet.
func exportError(fault *wire.Error) error {
	return entityError(wire.Ref{}, fault)
}

// retryMark returns the error that says why a fault is not to be retried, or nil.
func retryMark(fault *wire.Error) error {
	switch {
	case fault.Permanent:
		return ErrPermanent
	case fault.Retried:
		return family.ErrRetried
	default:
		return nil
	}
}

// asFault gives err the protocol's code for it, or else fallback.
func asFault(err error, fallback wire.Code) *wire.Error {
	fault := codedFault(err, fallback)
	permanent := errors.Is(err, ErrPermanent)
	retried := errors.Is(err, family.ErrRetried)
	if !permanent && !retried {
		return fault
	}

	// The fault may be shared, so the marks go on a copy.
	marked := *fault
	marked.Permanent = permanent
	marked.Retried = retried
	marked.Cause = err
	return &marked
}

// codedFault is asFault without regard to retries.
func codedFault(err error, fallback wire.Code) *wire.Error {
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		return panicFault(crash)
	}
	if e, ok := errors.AsType[*Error](err); ok {
		fault := &wire.Error{Code: wire.Code(e.Code), Reason: err.Error(), Cause: err}
		// The text of a local Error that is not wrapped would only repeat the code.
		isBare := err == error(e) || err == Permanent(e)
		if isBare && !e.Remote {
			fault.Reason = e.Reason
		}
		return fault
	}
	if fault, ok := errors.AsType[*wire.Error](err); ok {
		return fault
	}

	fault := &wire.Error{Code: fallback, Reason: err.Error(), Cause: err}
	if code, ok := errors.AsType[Code](err); ok {
		fault.Code = wire.Code(code)
	} else if errors.Is(err, spool.ErrFull) {
		fault.Code = wire.EntityTooLarge
		fault.Reason += " (Options.MaxSpoolBytes)"
	}
	return fault
}

// transportFault explains an error that came from reading or writing a stream.
func transportFault(err error) *wire.Error {
	if reset, ok := errors.AsType[*quic.StreamError](err); ok {
		reason := fmt.Sprintf("its stream was reset with %v", peerCode(reset.ErrorCode))
		return &wire.Error{Code: wire.Canceled, Reason: reason}
	}
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok {
		reason := "the connection was closed"
		if closed.ErrorMessage != "" {
			reason += ": " + closed.ErrorMessage
		}
		return &wire.Error{Code: peerCode(closed.ErrorCode), Reason: reason, Remote: closed.Remote, Cause: net.ErrClosed}
	}
	if _, ok := errors.AsType[*quic.IdleTimeoutError](err); ok {
		return &wire.Error{Code: wire.IdleTimeout, Reason: "nothing came from the peer for too long", Cause: err}
	}
	return asFault(err, wire.Internal)
}

// controlFault is transportFault for the control stream, whose reset ends the connection.
func controlFault(err error) *wire.Error {
	if reset, ok := errors.AsType[*quic.StreamError](err); ok {
		return wire.Errorf(wire.ControlReset, "the control stream was reset with %v", peerCode(reset.ErrorCode))
	}
	return transportFault(err)
}

// peerCode narrows a QUIC error code, which has 62 bits.
func peerCode[T ~uint64](code T) wire.Code {
	return wire.Code(min(uint64(code), uint64(wire.Unknown)))
}

// canceled returns the fault of work that the application gave up. The cause may be nil.
func canceled(cause error) *wire.Error {
	if cause == nil {
		cause = context.Canceled
	}
	return &wire.Error{Code: wire.Canceled, Reason: cause.Error(), Cause: cause}
}
