package pipestream

import (
	"cmp"
	"math"
	"time"

	"github.com/triwire/triwire/internal/enum"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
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
	// Timeout bounds each attempt, with the time that it is yielded. The default
	// is 5 minutes, and a negative one is none.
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
// incomplete is not retried or deferred, since nothing is sent twice.
const (
	Fail  Action = iota // it is FAILED, or ABANDONED after a timeout
	Skip                // it is SKIPPED
	Retry               // it is attempted again, and when the retries are used up it fails
	Defer               // it is DEFERRED, with a Claim to finish it by
)

// String returns the draft's name, such as "RETRY".
func (a Action) String() string { return enum.Name(a, "Action", "FAIL", "SKIP", "RETRY", "DEFER") }

// The draft's values for fields that are absent.
const (
	defaultRetries    = 3
	defaultRetryDelay = time.Second
	defaultTimeout    = 5 * time.Minute
)

// Met reports whether a tree succeeds if so many of its parts complete. A nil Policy is Strict.
func (p *Policy) Met(parts, complete int64) bool {
	return ledger.Verdict(p.encode(), uint64(parts), uint64(complete)) == nil
}

// strict returns the policy with its actions alone.
func (p *Policy) strict() *Policy {
	if p == nil {
		return nil
	}
	actions := *p
	actions.Mode, actions.Ratio = Strict, 0
	return &actions
}

func (p *Policy) check() *wire.Error {
	switch {
	case p == nil:
	case p.Mode > Quorum || p.OnFailure > Defer || p.OnTimeout > Defer:
		return wire.Errorf(wire.EntityInvalid, "the policy has a mode or an action that is not defined")
	case p.Mode == Quorum && (p.Ratio <= 0 || p.Ratio > 1 || math.IsNaN(float64(p.Ratio))):
		return wire.Errorf(wire.EntityInvalid, "a quorum needs a ratio above 0, and at most 1")
	}
	return nil
}

// On the wire, each enum has 0 for "unspecified" in front of these values.
func (p *Policy) encode() *pb.CompletionPolicy {
	if p == nil {
		return nil
	}
	m := &pb.CompletionPolicy{
		Mode: new(pb.CompletionMode(p.Mode + 1)), OnFailure: new(pb.FailureAction(p.OnFailure + 1)), OnTimeout: new(pb.FailureAction(p.OnTimeout + 1)),
		MaxRetries: encodeSetting(p.Retries, 1), RetryDelayMs: encodeSetting(p.RetryDelay, time.Millisecond), TimeoutMs: encodeSetting(p.Timeout, time.Millisecond),
	}
	if p.Mode == Quorum {
		m.MinSuccessRatio = new(p.Ratio)
	}
	return m
}

func decodePolicy(m *pb.CompletionPolicy) *Policy {
	if m == nil {
		return nil
	}
	mode := Mode(max(m.GetMode()-1, 0))
	if mode == Quorum && m.GetMinSuccessRatio() == 0 { // which is the same, and can be passed on
		mode = BestEffort
	}
	return &Policy{
		Mode: mode, Ratio: m.GetMinSuccessRatio(),
		OnFailure: Action(max(m.GetOnFailure()-1, 0)), OnTimeout: Action(max(m.GetOnTimeout()-1, 0)),
		Retries: decodeSetting(m.MaxRetries, 1), RetryDelay: decodeSetting(m.RetryDelayMs, time.Millisecond), Timeout: decodeSetting(m.TimeoutMs, time.Millisecond),
	}
}

// On the wire the default is an absent field, and none is 0.
func encodeSetting[T ~int | ~int64](v, unit T) *uint32 {
	switch {
	case v == 0:
		return nil
	case v < 0:
		return new(uint32(0))
	}
	return new(uint32(min(int64(max(v/unit, 1)), math.MaxUint32)))
}

func decodeSetting[T ~int | ~int64](v *uint32, unit T) T {
	switch {
	case v == nil:
		return 0
	case *v == 0:
		return -1
	}
	return T(min(*v, math.MaxInt32)) * unit
}

// resolved returns the policy with its defaults filled in, and 0 for none.
func (p *Policy) resolved(maxRetries int) Policy {
	if p == nil {
		return Policy{}
	}
	r := *p
	r.Retries = min(max(cmp.Or(r.Retries, defaultRetries), 0), maxRetries)
	r.RetryDelay, r.Timeout = max(cmp.Or(r.RetryDelay, defaultRetryDelay), 0), max(cmp.Or(r.Timeout, defaultTimeout), 0)
	return r
}

// needsCopy reports whether the payload may be wanted after the first attempt.
func (p Policy) needsCopy() bool {
	return p.OnFailure >= Retry || p.OnTimeout >= Retry && p.Timeout > 0
}
