package gs1_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

func TestShortTextsThatStandForLargeStatesAreRefused(t *testing.T) {
	for name, value := range map[string]string{
		"a table":    "@tab _ [" + strings.Repeat("k", 1000) + "] " + strings.Repeat("|| ", 1000) + "@end",
		"digits":     "[" + strings.Repeat("1 ", 13_000) + "]",
		"containers": "[" + strings.Repeat("[] ", 7000) + "]",
	} {
		t.Run(name, func(t *testing.T) {
			sender, receiver := sessions(t, nil, &gs1.Options{MaxStateBytes: 100_000})
			require.NoError(t, sender.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindDoc, Payload: []byte(value)}))
			requireFault(t, receiver, gs1.ErrLimit, "MaxStateBytes")
			require.False(t, next(t, receiver).Changed)

			require.NoError(t, sender.Stream(2).Set(t.Context(), map[string]string{"pad": strings.Repeat("x", 40_000)}))
			require.True(t, next(t, receiver).Changed)
			require.NoError(t, sender.Stream(2).Send(t.Context(), gs1.Frame{Kind: gs1.KindPatch, Payload: []byte("@patch\n= a " + value + "\n@end")}))
			requireFault(t, receiver, gs1.ErrLimit, "MaxStateBytes")
		})
	}
}
