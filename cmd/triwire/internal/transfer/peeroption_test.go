package transfer

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/pipestream"
)

func TestOnlyTheLibrarysOwnReasonsGetAFlag(t *testing.T) {
	const lost = "5 workers were lost with it (pipenats.Options.MaxDeliveries). It is kept as the failed part X"
	describe := func(code pipestream.Code, reason string) string {
		return cli.Describe(WithPeerOption(&pipestream.Error{Code: code, Remote: true, Reason: reason}))
	}
	require.Contains(t, describe(pipestream.CodeInternal, lost), "(--max-deliveries). It is kept")
	require.Contains(t, describe(pipestream.CodeHandlerFailed, lost), lost)
	require.Contains(t, describe(pipestream.CodeInternal, "the command failed: "+lost), lost)
}
