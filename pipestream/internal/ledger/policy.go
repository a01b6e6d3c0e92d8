package ledger

import (
	"fmt"

	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// resolution judges a parent whose children are all final. A nil policy is STRICT.
func resolution(policy *pb.CompletionPolicy, children, complete uint64) pb.ResolutionState {
	if complete == children {
		return pb.ResolutionState_RESOLUTION_STATE_RESOLVED
	}
	var enough bool
	switch policy.GetMode() {
	case pb.CompletionMode_COMPLETION_MODE_LENIENT:
		enough = complete >= 1
	case pb.CompletionMode_COMPLETION_MODE_BEST_EFFORT:
		enough = true
	case pb.CompletionMode_COMPLETION_MODE_QUORUM:
		// The ratio travels as a float32, in which 0.6 is a little above 3/5.
		// Rounding the share in the same way lets 3 of 5 meet it.
		ratio := policy.GetMinSuccessRatio()
		enough = ratio < 1 && float32(float64(complete)/float64(children)) >= ratio
	}
	if enough {
		return pb.ResolutionState_RESOLUTION_STATE_PARTIAL
	}
	return pb.ResolutionState_RESOLUTION_STATE_FAILED
}

// A manifest is the draft's Assembly Manifest entry: one parent's children.
// There is no frame for it, so each end builds its own from the control stream.
type manifest[T any] struct {
	children, complete uint64
	finals             summary
	open               roster.Roster[T]
}

func (m *manifest[T]) add(place *roster.Place, child *T) {
	m.open.Add(place, child)
	m.children++
}

func (m *manifest[T]) close(place *roster.Place, complete bool) {
	m.open.Remove(place)
	if complete {
		m.complete++
	}
}

func (m *manifest[T]) verdict(policy *pb.CompletionPolicy) *wire.Error {
	return Verdict(policy, m.children, m.complete)
}

// Verdict returns why a parent whose children are all final fails, or nil.
func Verdict(policy *pb.CompletionPolicy, children, complete uint64) *wire.Error {
	if resolution(policy, children, complete) != pb.ResolutionState_RESOLUTION_STATE_FAILED {
		return nil
	}
	fault := wire.Errorf(wire.PolicyNotMet, "%d of its %d parts failed", children-complete, children)
	if policy.GetMode() == pb.CompletionMode_COMPLETION_MODE_QUORUM {
		fault.Reason += fmt.Sprintf(", and the quorum is %v", policy.GetMinSuccessRatio())
	}
	return fault
}
