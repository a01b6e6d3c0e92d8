package pipestream

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func TestEnumsPrintAsTheDraftNamesThem(t *testing.T) {
	for mode := range Quorum + 1 {
		require.Equal(t, pb.CompletionMode(mode+1).String(), "COMPLETION_MODE_"+mode.String())
	}
	for action := range Defer + 1 {
		require.Equal(t, pb.FailureAction(action+1).String(), "FAILURE_ACTION_"+action.String())
	}
	for reason := ExternalCall; reason <= ResourceBusy; reason++ {
		require.Equal(t, pb.YieldReason(reason).String(), "YIELD_REASON_"+reason.String())
	}
	require.Equal(t, "BlobBag CustomEntity DataLayer(4) YieldReason(0)", fmt.Sprint(BlobBag, CustomEntity, CustomEntity+1, YieldReason(0)))
}
