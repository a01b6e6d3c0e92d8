package cli

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestADrainHasALimitOnlyIfItIsGivenOne(t *testing.T) {
	var timeout DrainTimeout
	ctx, cancel := Draining(t.Context(), timeout)
	defer cancel()
	_, limited := ctx.Deadline()
	require.False(t, limited)

	require.Error(t, timeout.Set("soon"))
	require.NoError(t, timeout.Set("0"))
	ctx, cancel = Draining(t.Context(), timeout)
	defer cancel()
	require.ErrorIs(t, context.Cause(ctx), errDrainTimeout)
}
