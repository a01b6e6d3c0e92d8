package lazily

import (
	"errors"
	"fmt"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily/internal/reason"
)

// reasons has the codes that start the reason of a receipt. The family has no outcome but applied
// and rejected, so one that is unknown is a rejection with its own code.
var reasons = reason.Table{
	{Name: "unknown", Err: ErrOutcomeUnknown},
	{Name: "conflict", Err: ErrConflict},
	{Name: "denied", Err: ErrDenied},
	{Name: "not_found", Err: ErrNotFound},
	{Name: "not_cell", Err: ErrNotCell},
	{Name: "wrong_type", Err: ErrWrongType},
	{Name: "invalid", Err: ErrInvalid},
	{Name: "unsupported", Err: errors.ErrUnsupported},
}

// encodeReason returns the reason that a receipt gives for err, which is "" only for nil.
// The methods of err are the application's, and may panic.
func encodeReason(err error) string {
	if err == nil {
		return ""
	}
	text, crash := guard.Value("the error's Error method", func() (string, error) {
		return reasons.Encode(err), nil
	})
	if crash != nil {
		return reasons.Encode(crash)
	}
	return text
}

// err returns what a final receipt means to the caller.
func (r *receipt) err() error {
	if r.outcome == outcomeApplied {
		return nil
	}
	if r.reason == "" {
		return ErrRejected
	}
	cause := reasons.Decode(r.reason)
	if errors.Is(cause, ErrOutcomeUnknown) {
		return cause
	}
	return rejection{cause}
}

// A rejection is a producer's no, in its own words.
type rejection struct{ error }

func (r rejection) Unwrap() []error { return []error{ErrRejected, r.error} }

// unknownOutcome returns the error of a command whose answer was lost to cause.
func unknownOutcome(cause error) error {
	return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause)
}
