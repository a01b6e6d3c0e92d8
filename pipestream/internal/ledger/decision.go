package ledger

import (
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// PolicyFor returns the policy whose actions apply to a leaf or to the stages of a tree, or nil.
// It is not known for certain while the header of the leaf's parent may yet bring one.
func (l *Ledger) PolicyFor(leaf *In) (policy *pb.CompletionPolicy, known bool) {
	// Only the extension lets a leaf have a policy of its own.
	hasOwn := leaf.Policy != nil && (l.cfg.Extension || leaf.IsParent())
	if leaf.Parent == nil || hasOwn {
		return leaf.Policy, true
	}
	return leaf.Parent.Policy, l.cfg.Layer < 2 || leaf.Parent.hasHeader
}

// A Failure describes an attempt at a leaf that did not complete.
type Failure struct {
	// Code is that of its cause.
	Code wire.Code
	// TimedOut says that the attempt ran past the policy's timeout.
	TimedOut bool
	// Spooled says that the processor has the whole payload, verified.
	Spooled bool
	// Ended says that the leaf was withdrawn meanwhile, or that its connection closed.
	Ended bool
	// IsTree says that the attempt was at the stages of a tree, whose parts a claim cannot hold.
	IsTree bool
	// Permanent says that no further attempt could succeed.
	Permanent bool
	// RetriesLeft says that the policy's count allows another attempt.
	RetriesLeft bool
}

// Decide returns the status that a policy, which may be nil, gives a leaf after a
// failure: RETRYING, DEFERRED, SKIPPED, ABANDONED or FAILED.
func Decide(policy *pb.CompletionPolicy, f Failure) wire.Stat {
	action := policy.GetOnFailure()
	if f.TimedOut {
		action = policy.GetOnTimeout()
	}

	// Nothing is sent twice, so only a payload that is at hand can be worked on again.
	canRepeat := f.Spooled && !f.Ended && !f.Permanent
	streamWasReset := f.Code == wire.Canceled && !f.Spooled && !f.TimedOut

	switch {
	case action == pb.FailureAction_FAILURE_ACTION_DEFER && canRepeat && !f.IsTree:
		return wire.Deferred
	case action == pb.FailureAction_FAILURE_ACTION_RETRY && canRepeat && f.RetriesLeft:
		return wire.Retrying
	case action == pb.FailureAction_FAILURE_ACTION_SKIP && !streamWasReset:
		return wire.SkippedStat
	case f.TimedOut:
		return wire.Abandoned
	default:
		return wire.Failed
	}
}
