package pipestream

import (
	"math"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// On the wire each enum has 0 for "unspecified", so its values are one above ours.

// encode returns nil for a nil Policy.
func (p *Policy) encode() *pb.CompletionPolicy {
	if p == nil {
		return nil
	}
	m := &pb.CompletionPolicy{
		Mode:         new(pb.CompletionMode(p.Mode + 1)),
		OnFailure:    new(pb.FailureAction(p.OnFailure + 1)),
		OnTimeout:    new(pb.FailureAction(p.OnTimeout + 1)),
		MaxRetries:   encodeSetting(p.Retries, 1),
		RetryDelayMs: encodeSetting(p.RetryDelay, time.Millisecond),
		TimeoutMs:    encodeSetting(p.Timeout, time.Millisecond),
	}
	if p.Mode == Quorum {
		m.MinSuccessRatio = new(p.Ratio)
	}
	if p.MaxRetryDelay > 0 {
		wire.SetMaxRetryDelay(m, *encodeSetting(p.MaxRetryDelay, time.Millisecond))
	}
	return m
}

// decodePolicy returns nil for a nil message.
func decodePolicy(m *pb.CompletionPolicy) *Policy {
	if m == nil {
		return nil
	}
	p := &Policy{
		Mode:       Mode(max(m.GetMode()-1, 0)),
		Ratio:      m.GetMinSuccessRatio(),
		OnFailure:  Action(max(m.GetOnFailure()-1, 0)),
		OnTimeout:  Action(max(m.GetOnTimeout()-1, 0)),
		Retries:    decodeSetting(m.MaxRetries, 1),
		RetryDelay: decodeSetting(m.RetryDelayMs, time.Millisecond),
		Timeout:    decodeSetting(m.TimeoutMs, time.Millisecond),

		MaxRetryDelay: time.Duration(wire.MaxRetryDelay(m)) * time.Millisecond,
	}
	// A quorum of none means the same as BestEffort, which unlike it can be sent on.
	if p.Mode == Quorum && p.Ratio == 0 {
		p.Mode = BestEffort
	}
	return p
}

// encodeSetting converts a count or a duration. A Policy has 0 for the default and
// a negative value for none, where the wire has an absent field and 0.
func encodeSetting[T ~int | ~int64](v, unit T) *uint32 {
	if v == 0 {
		return nil
	}
	if v < 0 {
		return new(uint32(0))
	}
	units := max(int64(v/unit), 1)
	return new(uint32(min(units, math.MaxUint32)))
}

// decodeSetting is the reverse of encodeSetting.
func decodeSetting[T ~int | ~int64](v *uint32, unit T) T {
	if v == nil {
		return 0
	}
	if *v == 0 {
		return -1
	}
	return T(min(*v, math.MaxInt32)) * unit
}
