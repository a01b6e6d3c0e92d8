package ledger

import (
	"fmt"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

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
		// Rounding the share in the same way lets 3 of 5 meet the ratio.
		ratio := policy.GetMinSuccessRatio()
		share := float32(float64(complete) / float64(children))
		enough = ratio < 1 && share >= ratio
	}
	if enough {
		return pb.ResolutionState_RESOLUTION_STATE_PARTIAL
	}
	return pb.ResolutionState_RESOLUTION_STATE_FAILED
}
