package pipenats

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// maxReasonChars bounds the text of a failure.
const maxReasonChars = 4096

// An outcome is how a Handler ended. At most one field is set, and none if the Handler
// succeeded without a result. The names of the fields are part of the format.
type outcome struct {
	Result   *pipestream.Header   `json:",omitzero"`
	Failure  *failure             `json:",omitzero"`
	Yield    *yield               `json:",omitzero"`
	Deferral *pipestream.Deferral `json:",omitzero"`
}

// A failure is as much of a Handler's error as its sender would be told.
type failure struct {
	Code   pipestream.Code
	Reason string
	// Permanent says that no retry can help, and Retried that a stage has used up the policy's.
	Permanent bool `json:",omitzero"`
	Retried   bool `json:",omitzero"`
}

// asError returns the error that a gateway reports for the failure.
func (f *failure) asError() error {
	err := &pipestream.Error{Code: f.Code, Reason: f.Reason}
	switch {
	case f.Permanent:
		err.Err = pipestream.ErrPermanent
	case f.Retried:
		err.Err = family.ErrRetried
	case f.Code == pipestream.CodeInternal && strings.Contains(f.Reason, string(optionMaxDeliveries)):
		// Only text comes from the worker, so the option's name is made data again here.
		err.Err = optionMaxDeliveries
	}
	return err
}

// A yield is a pipestream.Yield without its channel.
type yield struct {
	Reason pipestream.YieldReason
	At     pipestream.StoppingPoint
	After  time.Duration
}

// outcomeOf returns the outcome of a Handler that returned err, which is not nil.
func outcomeOf(err error) outcome {
	if y, ok := errors.AsType[*pipestream.Yield](err); ok {
		return outcome{Yield: &yield{Reason: y.Reason, At: y.At, After: y.After}}
	}
	if d, ok := errors.AsType[*pipestream.Deferral](err); ok {
		return outcome{Deferral: d}
	}
	code, reason := codeAndReason(err)
	return outcome{Failure: &failure{
		Code:      code,
		Reason:    fmt.Sprintf("%.*s", maxReasonChars, reason),
		Permanent: errors.Is(err, pipestream.ErrPermanent),
		Retried:   errors.Is(err, family.ErrRetried),
	}}
}

func codeAndReason(err error) (pipestream.Code, string) {
	if e, ok := errors.AsType[*pipestream.Error](err); ok {
		// The Reason is enough if nothing wraps the error, and it is not another peer's report.
		isBare := err == error(e) || err == pipestream.Permanent(e)
		if isBare && !e.Remote {
			return e.Code, e.Reason
		}
		return e.Code, err.Error()
	}
	if code, ok := errors.AsType[pipestream.Code](err); ok {
		return code, err.Error()
	}
	if errors.Is(err, spool.ErrFull) {
		return pipestream.CodeEntityTooLarge, err.Error() + " (pipenats.Options.MaxSpoolBytes)"
	}
	return pipestream.CodeHandlerFailed, err.Error()
}

// replay does to w what the Handler did, and returns what the Handler returned.
func (o outcome) replay(w *pipestream.ResultWriter, result io.Reader) error {
	switch {
	case o.Failure != nil:
		return o.Failure.asError()
	case o.Yield != nil:
		return &pipestream.Yield{Reason: o.Yield.Reason, At: o.Yield.At, After: o.Yield.After}
	case o.Deferral != nil:
		return o.Deferral
	case o.Result == nil:
		return nil
	}

	w.Header = *o.Result
	// Without any write there would be no result, and not an empty one.
	if _, err := w.Write(nil); err != nil {
		return err
	}
	_, err := io.Copy(w, result)
	return err
}
