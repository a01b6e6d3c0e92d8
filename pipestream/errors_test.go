package pipestream

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestCodeNames(t *testing.T) {
	for code, name := range map[Code]string{
		CodeNoError: "NO_ERROR", CodeInternal: "INTERNAL_ERROR", CodeIdleTimeout: "IDLE_TIMEOUT", CodeControlReset: "CONTROL_RESET",
		CodeIntegrity: "INTEGRITY_ERROR", CodeEntityInvalid: "ENTITY_INVALID", CodeEntityTooLarge: "ENTITY_TOO_LARGE",
		CodeDepthExceeded: "DEPTH_EXCEEDED", CodeWindowExceeded: "WINDOW_EXCEEDED", CodeScopeInvalid: "SCOPE_INVALID",
		CodeClaimExpired: "CLAIM_EXPIRED", CodeClaimNotFound: "CLAIM_NOT_FOUND", CodeLayerUnsupported: "LAYER_UNSUPPORTED",
		CodeHandlerFailed: "HANDLER_FAILED", CodeCanceled: "CANCELED", CodePolicyNotMet: "POLICY_NOT_MET",
		CodeTimedOut: "TIMED_OUT", CodeDraining: "DRAINING", CodeUnknown: "UNKNOWN", 0x3F: "ERROR_0x3F",
	} {
		require.EqualError(t, code, "PIPESTREAM_"+name)
	}
}
