package lazilycmd

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func FuzzFlagValues(f *testing.F) {
	for _, seed := range []string{"64KiB", "2 mb", "1,2, 3", "-1.5", "true"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if ids, err := parseIDs[lazily.NodeID](text); err == nil {
			require.NotEmpty(t, ids)
		}
		for _, format := range valueFormats {
			if payload, err := format.parse(text); err == nil {
				_, err := format.show(payload)
				require.NoError(t, err)
			}
		}
	})
}
