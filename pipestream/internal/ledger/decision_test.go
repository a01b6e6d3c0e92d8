package ledger

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func TestDecide(t *testing.T) {
	onFailure := func(action pb.FailureAction) *pb.CompletionPolicy { return &pb.CompletionPolicy{OnFailure: &action} }
	onTimeout := func(action pb.FailureAction) *pb.CompletionPolicy { return &pb.CompletionPolicy{OnTimeout: &action} }
	const (
		skip  = pb.FailureAction_FAILURE_ACTION_SKIP
		retry = pb.FailureAction_FAILURE_ACTION_RETRY
		aside = pb.FailureAction_FAILURE_ACTION_DEFER
	)
	for name, c := range map[string]struct {
		policy  *pb.CompletionPolicy
		failure Failure
		want    wire.Stat
	}{
		"no policy":                    {nil, Failure{Spooled: true, RetriesLeft: true}, wire.Failed},
		"a retry":                      {onFailure(retry), Failure{Spooled: true, RetriesLeft: true}, wire.Retrying},
		"retries used up":              {onFailure(retry), Failure{Spooled: true}, wire.Failed},
		"no payload to retry":          {onFailure(retry), Failure{RetriesLeft: true}, wire.Failed},
		"nobody to retry for":          {onFailure(retry), Failure{Spooled: true, Ended: true, RetriesLeft: true}, wire.Failed},
		"a deferral":                   {onFailure(aside), Failure{Spooled: true}, wire.Deferred},
		"no payload to defer":          {onFailure(aside), Failure{Code: wire.Integrity}, wire.Failed},
		"a corrupt payload is skipped": {onFailure(skip), Failure{Code: wire.Integrity}, wire.SkippedStat},
		"a reset stream is not":        {onFailure(skip), Failure{Code: wire.Canceled}, wire.Failed},
		"a timeout has its own action": {onFailure(skip), Failure{TimedOut: true}, wire.Abandoned},
		"a timeout that is skipped":    {onTimeout(skip), Failure{TimedOut: true}, wire.SkippedStat},
		"the last timeout":             {onTimeout(retry), Failure{TimedOut: true, Spooled: true}, wire.Abandoned},
	} {
		assert.Equal(t, c.want, Decide(c.policy, c.failure), name)
	}
}
