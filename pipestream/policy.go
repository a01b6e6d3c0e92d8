package pipestream

import (
	"time"

	"github.com/triwire/triwire/internal/enum"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Policy says what is done about failures. Its actions decide how a leaf
// ends, and its mode whether a tree succeeds with such parts. Only parts that
// complete count towards the mode, so a Strict tree fails on one that is skipped.
//
// On a tree, the actions apply to its leaves. A nested tree without a Policy has
// the same actions, and is Strict. With no Policy at all there is no timeout.
type Policy struct {
	Mode Mode
	// Ratio is the share of parts that a Quorum needs: above 0, and at most 1.
	Ratio float32

	// OnFailure is what is done when the Handler fails, and OnTimeout when it takes too long.
	OnFailure, OnTimeout Action
	// Retries is how many further attempts the action Retry allows. The default is 3, and a negative one is none.
	Retries int
	// RetryDelay is the wait before each. The default is 1 second, and a negative one is none.
	RetryDelay time.Duration
	// MaxRetryDelay, if longer than RetryDelay, has the retries back off: the waits start at
	// RetryDelay and double, with jitter, up to this. By default they do not grow. A processor
	// that does not know this setting waits RetryDelay each time.
	MaxRetryDelay time.Duration
	// Timeout bounds each attempt, with the time that it is yielded. The default
	// is 5 minutes, and a negative one is none.
	// Waiting for a handler's place, for a batch or a subprocess to start, or for the
	// payload or the result on a link that is moving, does not count.
	Timeout time.Duration
}

// A Mode says how many of a tree's parts have to complete. A tree without parts succeeds in each.
type Mode uint8

// The completion modes of section 8.3 of the draft.
const (
	Strict     Mode = iota // all
	Lenient                // one
	BestEffort             // none
	Quorum                 // a share of Policy.Ratio
)

// String returns the draft's name, such as "BEST_EFFORT".
func (m Mode) String() string {
	return enum.Name(m, "Mode", "STRICT", "LENIENT", "BEST_EFFORT", "QUORUM")
}

// An Action says what becomes of a leaf that did not complete.
type Action uint8

// The failure actions of section 8.3 of the draft. A payload that is corrupt or
// incomplete is not retried or deferred on a [Conn], which sends nothing twice.
const (
	Fail  Action = iota // it is FAILED, or ABANDONED after a timeout
	Skip                // it is SKIPPED
	Retry               // it is attempted again, and when the retries are used up it fails
	Defer               // it is DEFERRED, with a Claim to finish it by
)

// String returns the draft's name, such as "RETRY".
func (a Action) String() string { return enum.Name(a, "Action", "FAIL", "SKIP", "RETRY", "DEFER") }

// Met reports whether a tree succeeds if so many of its parts complete. A nil Policy is Strict.
func (p *Policy) Met(parts, complete int64) bool {
	return ledger.Verdict(p.encode(), uint64(parts), uint64(complete)) == nil
}

// strict returns the policy with its actions alone. A nil Policy stays nil.
func (p *Policy) strict() *Policy {
	if p == nil {
		return nil
	}
	actions := *p
	actions.Mode = Strict
	actions.Ratio = 0
	return &actions
}

// check refuses a Policy that cannot be sent. A nil one is fine.
func (p *Policy) check() *wire.Error {
	if p == nil {
		return nil
	}
	if p.Mode > Quorum || p.OnFailure > Defer || p.OnTimeout > Defer {
		return wire.Errorf(wire.EntityInvalid, "the policy has a mode or an action that is not defined")
	}
	validRatio := p.Ratio > 0 && p.Ratio <= 1 // NaN is neither
	if p.Mode == Quorum && !validRatio {
		return wire.Errorf(wire.EntityInvalid, "a quorum needs a ratio above 0, and at most 1")
	}
	return nil
}

// resolved returns the policy with its defaults filled in, and with 0 where it says none.
func (p *Policy) resolved(maxRetries int) Policy {
	if p == nil {
		return Policy{}
	}
	r := *p
	r.Retries = min(retry.Setting(p.Retries, retry.DefaultRetries), maxRetries)
	r.RetryDelay = retry.Setting(p.RetryDelay, retry.DefaultDelay)
	r.Timeout = retry.Setting(p.Timeout, retry.DefaultTimeout)
	return r
}

// retryPlan returns what a resolved policy says of retries.
func (p Policy) retryPlan() retry.Plan {
	return retry.Plan{Retries: p.Retries, Delay: p.RetryDelay, MaxDelay: p.MaxRetryDelay}
}

// needsCopy reports whether a resolved policy may want the payload again after the first attempt.
func (p Policy) needsCopy() bool {
	afterFailure := p.OnFailure == Retry || p.OnFailure == Defer
	afterTimeout := p.OnTimeout == Retry || p.OnTimeout == Defer
	return afterFailure || (afterTimeout && p.Timeout > 0)
}
